"""The fit's own rows with some columns set to other values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import Column, holds_dates, is_numeric, read_column, take_rows
from kmdstats.data.labels import levels_of, positions_among
from kmdstats.data.sample import Columns
from kmdstats.errors import OptionError, UnsupportedError, listing, suggestion
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.fit import Fit
from kmdstats.formula.evaluation import Evaluation
from kmdstats.postestimation.prediction import absorbed_parts, gradients, right_side_codes


@dataclass(frozen=True)
class Response:
    """The (n, q) right sides, and for each equation their (n, k) derivatives in ``params``.

    In an index model the right side is the index, and not the mean.
    """

    values: Array
    slopes: list[Array]


@dataclass(frozen=True)
class Scenarios:
    """Evaluates the structural function of a fit; terms that read other rows stay as they are."""

    fit: Fit
    dataset: Dataset

    @cached_property
    def columns(self) -> list[str]:
        """Those that the right sides read."""
        return self.fit.specification.columns_of(right_side_codes(self.fit.specification))

    @property
    def variables(self) -> list[str]:
        """The `columns` that are regressors or controls, and not just an offset or the time."""
        specification = self.fit.specification
        codes = set(right_side_codes(specification)) - set(specification.offsets)
        factors = [specification.factors[code] for code in codes]
        clock = set(specification.clock.names)
        by_factor = (set(f.columns) - clock if f.clock else set(f.columns) for f in factors)
        used = set().union(*by_factor)
        return [name for name in self.columns if name in used]

    @cached_property
    def weights(self) -> Array:
        """Each row's share of an average."""
        weights = self.dataset.sample.weights
        n = len(self.dataset.sample)
        return np.full(n, 1 / n) if weights is None else weights / weights.sum()

    def require_settable(self, name: Any) -> None:
        specification = self.fit.specification
        factors = self.fit.specification.factors
        if name not in self.columns:
            raise OptionError(
                f"{name!r} is not a column on the right side. {suggestion(name, self.columns)}"
            )
        codes = [c for c in right_side_codes(specification) if factors[c].reach != "row"]
        codes += [code for effect in specification.absorb for code in effect.codes]
        if shared := [code for code in dict.fromkeys(codes) if name in factors[code].columns]:
            raise UnsupportedError(
                f"{name!r} enters {listing(shared)}, which is absorbed or reads other rows, so it "
                "cannot be changed in one row alone. Make that term a column, or use delta_method."
            )

    def points(self, at: Any) -> Iterator[dict[str, Any]]:
        """The values that ``at`` sets, one dict for each point."""
        sample = self.dataset.sample
        if at is None or (isinstance(at, str) and at == "overall"):
            yield {}
        elif isinstance(at, str) and at in ("mean", "median"):
            factors = map(
                self.fit.specification.factors.get, right_side_codes(self.fit.specification)
            )
            left = {
                name for f in factors if f and (f.levels or f.reach != "row") for name in f.columns
            }
            numbers = {name: sample.column(name) for name in self.columns if name not in left}
            yield {
                name: float(self.weights @ column if at == "mean" else self._median(column))
                for name, column in numbers.items()
                if is_numeric(column) and column.ndim == 1 and np.isfinite(column).all()
            }
        elif isinstance(at, Mapping | pd.DataFrame) and len(at):
            for name in at:
                self.require_settable(name)
            listed = {name: list(np.ravel(np.array(at[name], dtype=object))) for name in at}
            count = max(map(len, listed.values()))
            if any(len(values) not in (1, count) or not values for values in listed.values()):
                raise OptionError("The lists in at must have one length, or hold a single value.")
            for name, values in listed.items():
                if is_numeric(sample.column(name)) and not all(
                    isinstance(v, Real | np.bool_) and np.isfinite(float(v)) for v in values
                ):
                    raise OptionError(
                        f"at must give {name!r} finite numbers, not {listing(values)}."
                    )
            for j in range(count):
                yield {name: values[j % len(values)] for name, values in listed.items()}
        else:
            raise OptionError(
                f"at must be None, 'mean', 'median' or a dict by column, not {at!r:.60}."
            )

    def _median(self, column: Column) -> float:
        order = np.argsort(column)
        shares = np.cumsum(self.weights[order])
        return float(np.mean(column[order][np.searchsorted(shares, [0.5 - 1e-12, 0.5 + 1e-12])]))

    def _column_of(self, name: str, value: Any) -> Column:
        """The column ``name`` with one ``value`` in all rows, or with the (n,) values given."""
        column = self.dataset.sample.column(name)
        if np.ndim(value) or is_numeric(column):
            return read_column(pd.Series(value, index=range(len(column))), name)
        # A label is copied from a row that has it, and so keeps the column's type.
        rows = np.flatnonzero(positions_among(column, [value]) == 0)
        if len(rows):
            return take_rows(column, np.full(len(column), rows[0]))
        if holds_dates(column):
            return read_column(pd.Series([value] * len(column)), name)
        levels = levels_of(column)[1]
        raise OptionError(f"{name!r} has no level {value!r}. {suggestion(value, levels)}")

    def evaluation(self, changes: Mapping[str, Any]) -> Evaluation:
        """With the columns in ``changes`` set to a value, or to one for each row."""
        dataset = self.dataset
        specification = self.fit.specification
        observed = dataset.sample.columns.take(dataset.sample.rows)
        changed = {name: self._column_of(name, value) for name, value in changes.items()}
        given = {
            code: dataset.evaluation.values(code)
            for code, factor in specification.factors.items()
            if not (factor.parameters or changes.keys() & factor.columns)
        }
        moving = [
            f.code for f in specification.factors.values() if f.parameters and f.reach != "row"
        ]
        if moving and dataset.sample.rows is not None:
            raise UnsupportedError(
                f"{listing(moving)} mixes parameters with other rows. Make its lags columns."
            )
        return Evaluation(
            specification, Columns(observed.values | changed, observed.index), given=given
        )

    def plain(self, evaluation: Evaluation) -> Response:
        """The response without the absorbed effects."""
        record = self.fit.record
        slopes = []
        for positions, gradient in gradients(evaluation, record):
            slopes.append(np.zeros((evaluation.n, len(record.names))))
            slopes[-1][:, positions] = gradient
        return Response(evaluation.right_sides(self.fit.params), slopes)

    @cached_property
    def _absorbed(self) -> Response:
        """Each row's absorbed effects, which move with the parameters to fit their cells."""
        plain = self.plain(self.dataset.evaluation)
        within = self.dataset.within
        if self.fit.specification.link is not None:
            model = replace(self.dataset.index.model, base=within)
            slopes_of_rho = model.family.slopes(
                model.outcome, self.dataset.index.at(self.fit.params)
            )
            within = model.reweighted(slopes_of_rho).transform
        slopes = [within.unweigh(within(slope)) - slope for slope in plain.slopes]
        return Response(absorbed_parts(self.fit, self.dataset), slopes)

    def response(self, evaluation: Evaluation) -> Response:
        """The response with each row's absorbed effects."""
        plain = self.plain(evaluation)
        if not self.fit.specification.absorb:
            return plain
        slopes = [a + b for a, b in zip(plain.slopes, self._absorbed.slopes)]
        return Response(plain.values + self._absorbed.values, slopes)
