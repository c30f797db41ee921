"""The right side of a fitted model, on its own rows or on new ones."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array, row_dots
from kmdstats.errors import DataError, UnsupportedError, listing
from kmdstats.formula.columns import (
    as_frame,
    clean,
    find_column,
    missing_rows,
    refuse_misread,
    unknown_column,
)
from kmdstats.formula.evaluation import Evaluation
from kmdstats.formula.specification import Specification
from kmdstats.inference.wald import trusted_variances
from kmdstats.report.record import Record
from kmdstats.residuals.derivatives import derivative
from kmdstats.workflow.dataset import Dataset

#: For each absorbed effect: the sorted keys of its cells, and their (cells, q) values. One more
#: column holds values that cancel on just those combinations of cells that the data determine.
Effects = list[tuple[Array, Array]]


def by_name(record: Record) -> dict[str, float]:
    return dict(zip(record.names, record.params))


def estimate_effects(dataset: Dataset, params: Mapping[str, float]) -> Effects:
    """The absorbed effects that go with ``params``, under an arbitrary normalisation."""
    effects, evaluation = dataset.transform.annihilator.effects, dataset.evaluation
    if effects is None:
        return []
    gaps = dataset.transform.weigh(evaluation.outcomes(params) - evaluation.right_sides(params))
    arbitrary = np.random.default_rng(0).standard_normal((effects.ends[-1], 1))
    levels = effects.solve(effects.dummies.T @ np.hstack([gaps, effects.dummies @ arbitrary]))
    levels[:, -1:] -= arbitrary
    values = np.split(levels, effects.ends[:-1])
    return [(keys, part) for (keys, _), part in zip(dataset.cells, values)]


def right_side_codes(specification: Specification) -> list[str]:
    """The factors that a prediction evaluates, without the absorbed effects."""
    if specification.function is not None:
        raise UnsupportedError(
            "A residual function has no right side to predict. Evaluate your own model at params."
        )
    codes = [
        code for eq in specification.equations for code in [*eq.design.codes, eq.right] if code
    ]
    return codes + specification.controls.codes


def require_rowwise(specification: Specification, codes: list[str]) -> None:
    if shared := [code for code in codes if not specification.factors[code].rowwise]:
        raise UnsupportedError(
            f"{listing(shared)} depends on the other rows, so on new data it would mean something "
            "else. Use center() or standardize(), which remember the fit's data, or make "
            "it a column."
        )


def _frame(specification: Specification, data: Any, needed: list[str]) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        is_column = specification.formula is None and len(needed) == 1
        data = data.to_frame(needed[0]) if is_column or [data.name] == needed else data.to_frame().T
    if isinstance(data, Mapping) and not any(np.ndim(value) for value in data.values()):
        data = {name: [value] for name, value in data.items()}
    if specification.formula is not None or isinstance(data, Mapping):
        return as_frame(data)
    if hasattr(data, "columns"):
        frame = as_frame(data).rename(columns=str)
        numbered = all(name == "const" or name[1:].isdigit() for name in needed)
        if not numbered or set(needed) & set(frame.columns) - {"const"} or needed == ["const"]:
            return frame
    array = np.asarray(data)
    array = array.reshape(-1, 1) if len(needed) == 1 and array.ndim < 2 else np.atleast_2d(array)
    if array.ndim != 2 or array.shape[1] != len(needed):
        raise DataError(
            f"exog needs the {len(needed)} columns {listing(needed)}; its shape is {array.shape}."
        )
    return pd.DataFrame(
        array, columns=needed, index=data.index if isinstance(data, pd.DataFrame) else None
    )


@dataclass(frozen=True)
class Rows:
    """Rows to predict on: ``evaluation`` covers those of ``index`` that are ``complete``."""

    evaluation: Evaluation
    index: pd.Index
    complete: Array

    @classmethod
    def of_fit(cls, dataset: Dataset) -> Rows:
        right_side_codes(dataset.specification)
        return cls(
            dataset.evaluation, dataset.sample.index, np.ones(len(dataset.sample), dtype=bool)
        )

    @classmethod
    def of_data(cls, specification: Specification, data: Any) -> Rows:
        codes = right_side_codes(specification) + [c for term in specification.absorb for c in term]
        require_rowwise(specification, codes)
        needed = specification.columns_of(codes)
        frame, raw = _frame(specification, data, needed), {}
        complete = np.ones(len(frame), dtype=bool)
        for name in needed:
            if (column := find_column(frame, name)) is None:
                raise unknown_column(frame, name)
            raw[name] = column
            complete &= ~missing_rows(column)
        numeric = specification.columns_of(
            c for c in codes if specification.factors[c].is_plain_number
        )
        columns = {}
        for name, column in raw.items():
            columns[name], kind = clean(column[complete], name)
            if name in numeric:
                refuse_misread(columns[name], kind, name)
        return cls(Evaluation(specification, columns, int(complete.sum())), frame.index, complete)

    def _in_place(self, compute: Any) -> Array:
        values = np.full((len(self.index), len(self.evaluation.specification.equations)), np.nan)
        if self.complete.any():
            values[self.complete] = compute()
        return values

    def means(self, params: Mapping[str, float], effects: Effects) -> Array:
        """(rows, q) predictions, missing where a needed value is."""

        def compute() -> Array:
            total = self.evaluation.right_sides(params)
            q, unseen, undetermined = total.shape[1], np.zeros(len(total), bool), 0.0
            for keys, (known, values) in zip(self.evaluation.cells(), effects):
                positions = np.minimum(np.searchsorted(known, keys), len(known) - 1)
                unseen |= known[positions] != keys
                total += values[positions, :q]
                undetermined += values[positions, q:].sum(axis=1)
            if count := np.count_nonzero(unseen | (np.abs(undetermined) > 1e-4)):
                raise DataError(
                    f"{count:,} rows combine levels of absorb= that the fit did not see together "
                    "or cannot compare. Drop those rows."
                )
            return total

        return self._in_place(compute)

    def standard_errors(self, record: Record) -> Array:
        """(rows, q) delta-method errors of `means`."""
        if record.sample.absorbed:
            raise UnsupportedError(
                "get_prediction is not available with absorb=, since the absorbed effects have no "
                "standard errors. Use predict, or move them to controls=."
            )
        return self._in_place(lambda: standard_errors(gradients(self.evaluation, record), record))


def gradients(evaluation: Evaluation, record: Record) -> list[tuple[list[int], Array]]:
    """For each equation: positions in ``params``, and the right side's derivatives in them."""
    specification, names = evaluation.specification, record.names
    named = [
        names.index(name) for name in specification.parameters.start if name not in record.held
    ]

    def right_sides(point: Array) -> Array:
        return evaluation.right_sides(dict(zip(names, point)))

    curved = [derivative(right_sides, record.params, position).values for position in named]
    matrices, controls = evaluation.matrices(evaluation.at(by_name(record))), evaluation.controls()
    found = []
    for e, equation in enumerate(specification.equations):
        own = [*equation.design.names, *specification.controls.names]
        positions = [names.index(specification.full_name(equation, name)) for name in own] + named
        found.append(
            (positions, np.column_stack([matrices[e], controls, *(c[:, e] for c in curved)]))
        )
    return found


def standard_errors(slopes: list[tuple[list[int], Array]], record: Record) -> Array:
    """(rows, q) errors from `gradients`. Parameters on a bound count as known."""
    known = np.isin(record.names, list(record.held))
    covariance = np.where(known | known[:, None], 0.0, record.covariance)
    blocks = [(g, covariance[np.ix_(positions, positions)]) for positions, g in slopes]
    variances = [trusted_variances(row_dots(g @ block, g), g, block) for g, block in blocks]
    return np.sqrt(np.transpose(variances))
