"""Weak-instrument-robust inference without draws: Anderson and Rubin's test and set, and tF."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from kmdstats._utils.arrays import Array, row_dots, side_by_side
from kmdstats.errors import IdentificationError, UnsupportedError, listing
from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.kernel_estimate import KernelEstimate
from kmdstats.estimation.projection import independent_span, least_squares
from kmdstats.fitting.diagnostics.precision import FEW_CLUSTERS, FEWEST_CLUSTERS
from kmdstats.fitting.estimators.two_stage import TwoStage, has_nested_instruments, projection
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.task import Task
from kmdstats.inference.covariances.sandwich import Influence
from kmdstats.inference.identification.anderson_rubin import ReducedForms
from kmdstats.inference.identification.null_imposed import Restricted
from kmdstats.inference.identification.tf import tf_critical_value
from kmdstats.report.outcomes import ConfidenceSet, HypothesisTest

#: A robust Wald test of many instruments rejects too often without this many units for each.
UNITS_AN_INSTRUMENT = 10
#: Σhᵢ² over √L, at which a 5% test rejects in about 7%.
MOST_LEVERAGE = 0.05
#: Each combination of instruments needs this many effective clusters; at 12, 9% are rejected.
FEWEST_CARRIERS = 20
#: Robust errors for more instruments than this are slow, and seldom pass that limit.
MOST_INSTRUMENTS = 50
#: An estimate is that of 2SLS if it lies within this many standard errors of it.
SAME_AS_TWO_STAGE = 1e-3
NOTE = "It uses the instruments linearly, as Anderson and Rubin do."
#: A fit by least squares, and the orthonormal excluded instruments that it has first.
Regression = tuple[KernelEstimate, Array]


def _rests_on_few(instruments: Array, dependence: Dependence) -> bool:
    """Whether few rows carry the L orthonormal ``instruments``, or few clusters a combination.

    A robust Wald statistic's mean is too large by about 4Σhᵢ², for the leverages h, beside a
    standard deviation of √(2L). A combination q of unit length rests on 1 / Σ wᵢⱼqᵢ²qⱼ² clusters.
    """
    leverages = row_dots(instruments, instruments)
    if leverages @ leverages > MOST_LEVERAGE * instruments.shape[1] ** 0.5:
        return True
    # These combinations are ordered by the leverage of the neighbourhoods in which they lie.
    nearby = dependence.neighbourhood_sums(leverages[:, None])
    combinations = instruments @ np.linalg.eigh(instruments.T @ (nearby * instruments))[1]
    concentrations = dependence.covariance(combinations**2).diagonal()
    return bool((FEWEST_CARRIERS * concentrations > 1).any())


@dataclass(frozen=True)
class AndersonRubin:
    """The reduced forms of a linear model, at ``restricted``, in the parameters ``names``."""

    task: Task
    restricted: Restricted
    names: list[str]

    @cached_property
    def _bases(self) -> list[tuple[Array, Array]]:
        """For each equation, orthonormal excluded instruments and exogenous regressors."""
        transform = self.task.dataset.transform
        instruments = transform.unweigh(np.hstack(list(projection(self.task.dataset).batches())))
        bases = []
        for annihilator in self.restricted.annihilators:
            known = annihilator.basis[:, transform.annihilator.n_columns :]
            bases.append((independent_span(instruments, transform.including(known)), known))
        return bases

    @cached_property
    def is_reliable(self) -> bool:
        """Whether the reduced form's covariance exists, and enough units carry each instrument."""
        is_robust = self.task.options.covariance.pooled_meat is None
        if is_robust and any(_rests_on_few(Q, self.task.dependence) for Q, _ in self._bases):
            return False
        return not np.isnan(self.forms.statistic(np.zeros(len(self.names))))

    @property
    def _note(self) -> str:
        if self.is_reliable:
            return NOTE
        units = self.task.dependence.units[0]
        return (
            f"{NOTE} Some combination of them rests on few {units}, so it may reject too often; "
            "use method='bootstrap'."
        )

    def _regressions(self, equation: int, columns: list[Array]) -> list[Regression]:
        """Least squares of each (n,) column on the excluded instruments, with those first."""
        transform = self.task.dataset.transform
        excluded, known = self._bases[equation]
        regressors = transform.unweigh(side_by_side([excluded, known]))
        plain = transform.unweigh(side_by_side(columns)).T
        return [(least_squares(column, regressors, transform), excluded) for column in plain]

    @cached_property
    def forms(self) -> ReducedForms:
        restricted = self.restricted
        variants = [restricted.residuals, *restricted.slopes(self.names)]
        by_equation = [
            self._regressions(e, [variant[:, e] for variant in variants])
            for e in range(restricted.residuals.shape[1])
        ]
        fits = [fit for of_variant in zip(*by_equation) for fit in of_variant]
        moments = np.concatenate([fit.expansion.params[: Q.shape[1]] for fit, Q in fits])
        if not len(moments):
            raise IdentificationError("No instrument is excluded from the model. Add one.")
        shape = (len(variants), len(moments) // len(variants))
        return ReducedForms(moments.reshape(shape), self._covariance(fits).reshape(*shape, *shape))

    def _covariance(self, fits: list[Regression]) -> Array:
        """Of the excluded instruments' coefficients in all the ``fits``, jointly."""
        task = self.task
        if task.options.covariance.pooled_meat is not None:
            residuals = [fit.expansion.residuals[:, 0] for fit, _ in fits]
            unit = task.small_sample_factor(fits[0][0]) / task.dependence.n
            pairs = list(zip(residuals, (Q for _, Q in fits)))
            return unit * np.block([[(u @ v) * (P.T @ Q) for v, Q in pairs] for u, P in pairs])
        parts = []
        for fit, Q in fits:
            influence = task.influence(fit)
            parts.append(influence.of_parameters(list(range(Q.shape[1]))))
        scores = side_by_side(parts)
        count = scores.shape[1]
        return task.covariance(fits[0][0], Influence(scores, np.eye(count), count, scores)).matrix

    def law(self, fit: Fit) -> Any:
        """L times an F law, with few clusters or lags in mind; χ² for robust errors without t."""
        count = self.forms.count
        sample = fit.record.sample
        is_classical = self.task.options.covariance.pooled_meat is not None
        if not (fit.record.use_t or is_classical or sample.clusters or sample.df_serial):
            return stats.chi2(count)
        df = sample.df_inference
        if df == sample.df_resid:  # the reduced form has the instruments for regressors
            df -= count // len(self.restricted.annihilators) - len(self.names)
        return stats.f(count, max(df, 1), scale=count)

    def _require_defined(self, statistic: float) -> None:
        if np.isnan(statistic):
            raise UnsupportedError(
                f"The covariance of the {self.forms.count} reduced-form coefficients is not "
                "positive, as with too few rows or clusters for them. Use "
                "method='bootstrap'."
            )

    def test(self, fit: Fit, heading: tuple[str, str], held: dict[str, float]) -> HypothesisTest:
        steps = np.array([held[name] - self.restricted.params[name] for name in self.names])
        statistic = self.forms.statistic(steps)
        self._require_defined(statistic)
        return HypothesisTest._from_law(
            heading, "analytic", statistic, self.law(fit), note=self._note
        )

    def conf_set(self, fit: Fit, alpha: float, unit: float) -> ConfidenceSet:
        """``unit`` is about a standard error, by which the parameter is scaled for the solver."""
        (name,) = self.names
        centre = self.restricted.params[name]
        scale = np.array([1.0, unit])
        covariance = self.forms.covariance * np.outer(scale, scale)[:, None, :, None]
        forms = ReducedForms(self.forms.moments * scale[:, None], covariance)
        self._require_defined(forms.statistic(0.0))
        law = self.law(fit)
        pieces = forms.accepted(law.isf(alpha))
        intervals = [(centre + unit * low, centre + unit * high) for low, high in pieces]
        grid = ConfidenceSet._grid(intervals, centre, unit)
        pvalues = law.sf([forms.statistic((value - centre) / unit) for value in grid])
        return ConfidenceSet(name, alpha, intervals, fit.params[name], grid, pvalues, self._note)


def why_not_analytic(task: Task, nuisance: list[str]) -> str | None:
    """The reason for which a model has no analytic test, if there is one."""
    if not task.dataset.solver.is_linear:
        return "it needs a linear model that is a sum of terms"
    if task.dependence.clusters and has_nested_instruments(task):
        return "instrument dummies lie within clusters"
    if nuisance:
        return f"it would need values for {listing(nuisance)} too"
    return None


def has_few_units(fit: Fit, names: list[str]) -> bool:
    """Whether the clusters, or what stands for them, are too few for the test's limiting law."""
    task = fit.require_task("weak_iv_test")
    record = fit.record
    if record.effective_clusters is not None:
        effective = record.effective_clusters[[record.names.index(name) for name in names]]
        if (effective < FEWEST_CLUSTERS).any():
            return True
    count = projection(task.dataset).rank - len(task.dataset.model.names) + len(names)
    units = task.dependence.degrees_of_freedom or task.dependence.units[1]
    is_robust = task.options.covariance.pooled_meat is None
    return is_robust and (units < UNITS_AN_INSTRUMENT * count or count > MOST_INSTRUMENTS)


def tf_interval(fit: Fit, test: AndersonRubin) -> tuple[float, float]:
    """The 2SLS estimate, plus or minus its standard error times the tF critical value."""
    if (count := test.forms.count) != 1:
        raise UnsupportedError(
            f"tf_conf_int is for one instrument, and the model has {count}. Use weak_iv_conf_set()."
        )
    (name,) = test.names
    j = fit.record.names.index(name)
    error = float(np.sqrt(fit.record.covariance[j, j]))
    linear = TwoStage().solution(test.task).estimate.params[name]
    if not abs(fit.params[name] - linear) <= SAME_AS_TWO_STAGE * error:
        raise UnsupportedError(
            f"tf_conf_int adjusts the interval of 2SLS, and {fit.record.estimator} gives another "
            "estimate. Fit with estimator='2sls', or use weak_iv_conf_set()."
        )
    if has_few_units(fit, test.names):
        FEW_CLUSTERS.warn(
            f"The {test.task.dependence.units[0]} are too few for the F and the standard error "
            "behind this interval. Report weak_iv_conf_set()."
        )
    first_stage_f = test.forms.moments[1, 0] ** 2 / test.forms.covariance[1, 0, 1, 0]
    margin = tf_critical_value(first_stage_f) * error
    return float(linear - margin), float(linear + margin)
