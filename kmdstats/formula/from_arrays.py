"""Build a specification and its sample from arrays, or from a residual function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.data.columns import read_column
from kmdstats.data.frames import as_frame, require_same_index, row_values, unlabelled
from kmdstats.data.sample import Sample
from kmdstats.errors import DataError, FormulaError, OptionError, listing, suggestion
from kmdstats.formula.cautions import factor_cautions
from kmdstats.formula.design import Block, Design
from kmdstats.formula.evaluation import returned_numbers
from kmdstats.formula.expressions.expression import column_code
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.expressions.learning import complete_rows, learn
from kmdstats.formula.link import Link
from kmdstats.formula.offsets import offset_factor, require_numbers, with_exposure_caution
from kmdstats.formula.specification import Equation, Parameters, Specification

#: A model, its rows, and a frame without columns whose index labels all the user's rows.
Built = tuple[Specification, Sample, pd.DataFrame]
#: Moves of the start values, small and large and of both signs, to leave any undefined region.
TRIAL_SHIFTS = (0.0, 1e-3, 1.0, -1.0, 100.0, -100.0)


def _named_columns(values: Any, argument: str, prefix: str) -> dict[str, Any]:
    """Return the (n,) columns of an array or frame by name.

    Unnamed ones are numbered after ``prefix`` as statsmodels does: y, or const, x1, x2.
    ``argument`` names the input in messages.
    """
    if isinstance(values, pd.Series):
        if values.name is not None:
            return {str(values.name): values}
        return {"y" if prefix == "y" else f"{prefix}1": values}
    if isinstance(values, Mapping | pd.DataFrame) or hasattr(values, "columns"):
        frame = as_frame(values)
        if frame.columns.has_duplicates:
            raise DataError(f"{argument} repeats a column name. Rename or drop the repeats.")
        return {str(name): column for name, column in frame.items()}
    try:
        array = (
            np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)
        )
    except ValueError:
        array = np.empty(())  # ragged input, which the next check refuses
    if array.ndim not in (1, 2) or not array.size:
        raise DataError(f"{argument} must be a vector or a matrix with a row for each observation.")
    columns = list(array.reshape(len(array), -1).T)
    if array.dtype.kind not in "biuf":
        columns = [pd.Series(column) for column in columns]
    if prefix == "y" and len(columns) == 1:
        return {"y": columns[0]}
    names = [f"{prefix}{j + 1}" for j in range(len(columns))]
    if prefix == "x":
        for position, column in enumerate(columns):
            if (column == 1).all():
                names.pop()
                names.insert(position, "const")
                break
    return dict(zip(names, columns))


def _same_values(first: Any, second: Any) -> bool:
    return bool(pd.Series(np.asarray(first)).equals(pd.Series(np.asarray(second))))


def _merge(raw: dict[str, Any], columns: dict[str, Any], argument: str) -> list[str]:
    """Add ``columns`` to ``raw`` and return their codes; a name always means the same values."""
    codes = []
    for name, column in columns.items():
        if name in raw and not _same_values(raw[name], column):
            name = f"{argument} {name}"
        raw[name] = column
        codes.append(column_code(name))
    return codes


def _learn(
    raw: dict[str, Any],
    index: pd.Index | None,
    weights: Any,
    missing: str,
    missing_residuals: Array | None = None,
) -> tuple[dict[str, Factor], Sample, pd.DataFrame, tuple[str, ...]]:
    """Make a factor of each column in ``raw``, on the rows that have all their values.

    Returns the factors by code, the sample, the frame of all rows, and cautions about labels.
    ``missing_residuals`` marks rows for which a user's function has no value.
    """
    lengths = {name: len(column) for name, column in raw.items()}
    if len(set(lengths.values())) != 1:
        shown = ", ".join(f"{name}: {length:,}" for name, length in lengths.items())
        raise DataError(f"The inputs need one number of rows, but have {shown or 'no columns'}.")
    if index is None:
        (n,) = set(lengths.values())
        frame = unlabelled(pd.DataFrame(index=pd.RangeIndex(n)))
    else:
        frame = pd.DataFrame(index=index)
    sample = Sample.of(raw, frame)
    if missing_residuals is not None and len(missing_residuals) == len(frame):
        sample = sample.without_missing({"func": missing_residuals}, missing)
    if weights is not None:
        weights = read_column(row_values(weights, frame, "weights"), "weights")
    unlearned = [Factor(column_code(name), (name,)) for name in raw]
    sample = complete_rows(unlearned, sample, weights, {}, missing)[0].require_rows()
    learned = [learn(factor, sample, {}) for factor in unlearned]
    cautions = tuple(caution for pair in learned for caution in factor_cautions(*pair))
    return {factor.code: factor for factor, _ in learned}, sample, frame, cautions


def _offsets(raw: dict[str, Any], options: Mapping[str, Any]) -> list[Factor]:
    """Add the arrays of ``offset`` and ``exposure`` to ``raw``, and return their terms."""
    terms = []
    for option, given in options.items():
        columns = list(_named_columns(given, option, "z").values())
        if len(columns) > 1:
            raise DataError(f"{option} must be one vector, which all equations share.")
        name = option
        while name in raw:
            name += "_"
        raw[name] = columns[0]
        terms.append(offset_factor(option, name))
    return terms


def from_arrays(
    endog: Any,
    exog: Any,
    instrument: Any,
    weights: Any,
    missing: str,
    offsets: Mapping[str, Any],
    link: Link | None,
) -> Built:
    """The model of ``endog`` with an index that is linear in ``exog``, given ``instrument``."""
    if isinstance(endog, str) or (
        isinstance(endog, Mapping) and all(isinstance(value, str) for value in endog.values())
    ):
        raise FormulaError(
            f"KMD(…) takes arrays. For a formula, call KMD.from_formula({endog!r}, data)."
        )
    index = require_same_index(endog, exog, instrument, *offsets.values())
    outcomes = _named_columns(endog, "endog", "y")
    regressors = _named_columns(exog, "exog", "x")
    raw: dict[str, Any] = {}
    codes = _merge(raw, regressors, "exog")
    outcome_codes = _merge(raw, outcomes, "endog")
    conditioning = codes
    if instrument is not None:
        conditioning = _merge(raw, _named_columns(instrument, "instrument", "z"), "instrument")
    terms_of_offsets = _offsets(raw, offsets)
    factors, sample, frame, cautions = _learn(raw, index, weights, missing)
    for term in terms_of_offsets:
        factors[term.code] = learn(term, sample, {})[0]
        require_numbers(factors[term.code])
    if labelled := [code for code in codes + outcome_codes if len(factors[code].levels or ()) > 2]:
        raise DataError(
            f"{listing(labelled)} holds labels. Convert it to dummies, or use KMD.from_formula."
        )

    def block(factor: Factor) -> Block:
        levels = factor.levels
        dummy = None if levels is None else factor.as_numbers(np.arange(len(levels)))
        return Block((factor.code,), (factor.code,), (dummy,), 1)

    design = Design(tuple(regressors), tuple(block(factors[code]) for code in codes))
    offset_codes = tuple(term.code for term in terms_of_offsets)
    equations = tuple(
        Equation(name, code, design, offsets=offset_codes)
        for name, code in zip(outcomes, outcome_codes)
    )
    terms = tuple((code,) for code in conditioning)
    specification = Specification(
        equations, factors, terms, is_system=len(equations) > 1, cautions=cautions, link=link
    )
    if "exposure" in offsets:
        specification = with_exposure_caution(specification)
    return specification, sample, frame


def _works_without(
    function: Callable[..., Any], start: dict[str, float], name: str, residuals: Array
) -> bool:
    """Whether ``function`` gives the same ``residuals`` without the parameter ``name``."""
    try:
        with np.errstate(all="ignore"):
            return np.array_equal(function(pd.Series(start).drop(name)), residuals, equal_nan=True)
    except Exception:
        return False


def _missing_residuals(
    function: Callable[..., Any], start: dict[str, float], first: Array
) -> Array:
    """Mark the rows of the residuals ``first``, at ``start``, that are NaN for lack of data.

    Such a row is NaN at every parameter value, and no invalid operation made it so.
    """
    first = np.atleast_1d(first)
    n = len(first)
    is_missing: Array = np.asarray(np.isnan(first).reshape(n, -1).any(axis=1))
    if not is_missing.any():
        return is_missing
    for shift in TRIAL_SHIFTS:
        try:
            with np.errstate(all="ignore", invalid="ignore" if shift else "raise"):
                residuals = np.array(function(pd.Series(start) + shift), dtype=float)
            is_missing &= np.isnan(residuals).reshape(n, -1).any(axis=1)
        except Exception:
            # At the start, this shows an invalid operation. Elsewhere it shows nothing.
            if not shift:
                is_missing[:] = False
    return is_missing


def from_function(
    function: Callable[..., Any],
    conditioning: Any,
    parameters: Parameters,
    jac: Callable[..., Any] | None,
    weights: Any,
    missing: str,
) -> Built:
    """The model whose residuals ``function`` returns."""
    if not callable(function) or not (jac is None or callable(jac)):
        raise OptionError("func and jac must be functions of the parameters, as func(params).")
    start = {**parameters.start, **parameters.fixed} if parameters.start else {}
    if not start:
        raise OptionError("start must name each parameter of func, as in start={'theta': 0.0}.")
    try:
        with np.errstate(all="ignore"):
            first = function(pd.Series(start))
    except (KeyError, AttributeError, TypeError) as error:
        raise OptionError(
            f"func failed at the start values with {error!r}. It gets a Series with the entries "
            f"{listing(start)}; add any other parameter to start."
        ) from error
    index = require_same_index(conditioning, first)
    values = returned_numbers(first, "func")
    for name in start.keys() - parameters.start.keys():
        if _works_without(function, start, name, values):
            raise OptionError(
                f"fixed names {name!r}, which func does not use. "
                + suggestion(name, parameters.start)
            )
    raw: dict[str, Any] = {}
    codes = _merge(raw, _named_columns(conditioning, "conditioning", "z"), "conditioning")
    is_missing = _missing_residuals(function, start, values)
    factors, sample, frame, cautions = _learn(raw, index, weights, missing, is_missing)
    if np.shape(first)[:1] != (len(frame),) or np.ndim(first) > 2:
        raise DataError(
            f"func must return shape ({len(frame)},) or ({len(frame)}, q), one row for each row of "
            f"the conditioning variables; it returned {np.shape(first)}."
        )
    values = values.reshape(len(frame), -1)[sample.kept]
    Factor("func", (), tuple(start)).require_finite(values)
    q = values.shape[1]
    default = ["residual"] if q == 1 else [f"residual{e + 1}" for e in range(q)]
    labels = map(str, first.columns) if isinstance(first, pd.DataFrame) else default
    specification = Specification(
        tuple(Equation(label, None) for label in labels),
        factors,
        tuple((code,) for code in codes),
        Parameters(start, parameters.bounds, parameters.fixed),
        function=function,
        jac=jac,
        is_system=q > 1,
        cautions=cautions,
    )
    return specification, sample, frame
