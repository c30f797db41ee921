"""Forward selection: add the best candidate while one predicts the targets beyond chance."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import stats

from kmdstats._utils.arrays import Array, column_dots, side_by_side
from kmdstats._utils.tolerances import FITTED_EXACTLY
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.projection import independent_span
from kmdstats.fitting.flexible.refining import in_index, refined
from kmdstats.fitting.flexible.subsample import Subsample
from kmdstats.fitting.flexible.terms import Candidate, Product, Spline, Term, successors
from kmdstats.fitting.flexible.variables import Variable

#: The level of each test is this over the number of candidates, so that a model whose controls are
#: right gets about half a needless term at most.
FALSE_TERMS = 0.5
#: Added columns use at most these shares of the degrees of freedom, and of the clusters.
ROW_SHARE = 0.1
CLUSTER_SHARE = 0.2
MOST_COLUMNS = 200
#: A term absorbs an instrument or a regressor if under this share of its variance would be left.
ABSORBED = 0.01
#: A candidate is spanned already if this share of its sum of squares is left.
SPANNED = 1e-9
#: In each step at most this many candidates get the robust test, in the order of the plain one.
MOST_TRIED = 60
#: An index's square mimics any sum of products, and is hard to read, so it must do twice as well.
INDEX_HANDICAP = 0.5
#: Candidates are partialled this many at a time, to limit the copies.
BATCH = 32


class Selection:
    """Terms in ``variables``, chosen on a ``subsample``, that spare the (m, s) ``protected``.

    Attributes
    ----------
    terms : those that were added, in order
    absorbed : the positions of the protected columns for whose sake a term was refused
    lacks_room : whether a term was refused or cut down for want of rows or clusters
    """

    def __init__(
        self,
        subsample: Subsample,
        variables: list[Variable],
        protected: Array,
        dependence: Dependence,
    ) -> None:
        self.terms: list[Term] = []
        self.absorbed: list[int] = []
        self.lacks_room = False
        self._subsample = subsample
        self._variables = variables
        self._dependence = dependence
        self._protected = protected
        base = subsample.transform
        self._protected_left = base(protected)
        self._protected_before = column_dots(self._protected_left, self._protected_left)
        self._added = np.empty((len(protected), 0))
        # The search also holds fixed any protected column that the controls could absorb.
        self._search = base
        self._df = len(protected) - base.annihilator.n_columns - base.n_absorbed
        self._candidates: list[Term] = []
        self._probes: list[Array] = []
        self._sizes = np.empty(0)
        self._left = np.empty(0)

    @property
    def protected_shares(self) -> Array:
        """The share of each protected column's variance that the added terms leave."""
        return column_dots(self._protected_left, self._protected_left) / self._protected_before

    def offer(self, candidates: Iterable[Candidate]) -> None:
        batch: list[Candidate] = []
        for candidate in candidates:
            batch.append(candidate)
            if len(batch) == BATCH:
                self._enter(batch)
                batch = []
        if batch:
            self._enter(batch)

    def _enter(self, batch: list[Candidate]) -> None:
        probes = side_by_side([candidate.probe for candidate in batch])
        weighted = self._search.weigh(probes)
        self._sizes = np.append(self._sizes, column_dots(weighted, weighted))
        partialled = self._search(probes)
        self._left = np.append(self._left, column_dots(partialled, partialled))
        self._probes.append(partialled)
        self._candidates += [candidate.term for candidate in batch]

    def _products(self, columns: Array) -> Array:
        return np.concatenate([probes.T @ columns for probes in self._probes])

    def _probe(self, position: int) -> Array:
        """A candidate's (m,) probe net of all that is in, at unit length."""
        for probes in self._probes:
            if position < probes.shape[1]:
                break
            position -= probes.shape[1]
        net = self._search.annihilator(probes[:, [position]])[:, 0]
        return net / np.linalg.norm(net)

    def _hold(self, columns: Array) -> None:
        """Partial the plain ``columns`` out of the search."""
        span = independent_span(columns, self._search)
        self._left -= np.sum(self._products(span) ** 2, axis=1)
        self._search = self._search.including(span)

    def _robust_statistic(self, probe: Array, target: Array) -> float:
        """The squared t ratio of the slope, under HC3 or the fit's dependence if that is larger."""
        slope = probe @ target
        scores = probe * (target - slope * probe) / np.maximum(1 - probe**2, FITTED_EXACTLY)
        variance = scores @ scores
        if not self._dependence.is_independent:
            spread = self._subsample.scattered(scores[:, None])
            variance = max(variance, self._dependence.covariance(spread).item())
        return slope**2 / variance if variance else np.inf

    def _has_room(self, added: Array) -> bool:
        """Whether the orthonormal ``added`` columns leave enough rows and clusters.

        A column costs the clusters the share of its variance that lies between them.
        """
        if added.shape[1] > min(ROW_SHARE * self._df, MOST_COLUMNS):
            return False
        for codes in self._dependence.cluster_codes:
            clusters = codes[self._subsample.rows]
            sizes = np.maximum(np.bincount(clusters), 1)
            between = sum(np.sum(np.bincount(clusters, column) ** 2 / sizes) for column in added.T)
            if between > CLUSTER_SHARE * (codes.max() + 1):
                return False
        return True

    def _admit(self, term: Term | None) -> Term | None:
        """Add the ``term``, or a smaller one; None if none fits, or it absorbs too much."""
        current = self._subsample.transform.including(self._added)
        while term is not None:
            span = independent_span(term.columns(), current)
            if not span.shape[1]:
                return None
            if self._has_room(added := side_by_side([self._added, span])):
                break
            self.lacks_room = True
            term = term.smaller
        if term is None:
            return None
        left = self._protected_left - span @ (span.T @ self._protected_left)
        if (is_lost := column_dots(left, left) < ABSORBED * self._protected_before).any():
            self.absorbed = sorted({*self.absorbed, *np.flatnonzero(is_lost).tolist()})
            self._hold(self._protected[:, is_lost])
            return None
        self._added = added
        self._protected_left = left
        self._hold(term.columns())
        self.terms.append(term)
        return term

    def _best(self, residuals: Array) -> tuple[int, Array] | None:
        """The best candidate that passes both tests, and the mix of ``residuals`` it predicts."""
        is_open = self._left > SPANNED * self._sizes
        if not is_open.any() or not residuals.shape[1]:
            return None
        products = self._products(residuals)
        plain = self._df * np.sum(products**2, axis=1) / np.where(is_open, self._left, np.inf)
        threshold = stats.chi2.isf(FALSE_TERMS / max(is_open.sum(), 50), residuals.shape[1])
        passing = np.flatnonzero(plain > threshold)
        merits = [
            plain[j] * (INDEX_HANDICAP if in_index(self._candidates[j]) else 1) for j in passing
        ]
        for j in passing[np.argsort(merits)[::-1][:MOST_TRIED]]:
            target = residuals @ products[j]
            if self._robust_statistic(self._probe(j), target) > threshold:
                return int(j), target
        return None

    def run(self, targets: Array) -> None:
        """Add terms while one predicts some combination of the plain (m, t) ``targets``."""
        while found := self._best(residuals := independent_span(targets, self._search)):
            position, target = found
            before = self._search
            best = refined(self._candidates[position], self._variables, before, residuals)
            term = self._admit(best)
            # A candidate has one turn, unless a rival of another kind has taken that.
            if term is None or isinstance(best, type(self._candidates[position])):
                self._left[position] = 0.0
            if term is not None:
                columns = term.columns()
                fitted = columns @ np.linalg.lstsq(before(columns), target, rcond=1e-8)[0]
                self.offer(successors(term, fitted, self._variables))
                self._complete(term)

    def _complete(self, term: Term) -> None:
        """Give a spline its linear part, if the model lacks that."""
        if isinstance(term, Spline):
            self._admit(Product((term.variable, *filter(None, [term.times]))))

    def written(self) -> dict[str, str]:
        """The terms as text with descriptions, less the splines that a finer one replaces."""
        splines = [term for term in self.terms if isinstance(term, Spline)]
        replaced = [
            one
            for one in splines
            for other in splines
            if (one.variable, one.times) == (other.variable, other.times)
            and one.knots < other.knots
        ]
        kept = (term for term in self.terms if term not in replaced)
        return {code: label for term in kept for code, label in term.written().items()}
