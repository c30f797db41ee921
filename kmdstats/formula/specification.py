"""A model's whole definition, without its rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kmdstats.data.time import Clock
from kmdstats.errors import OptionError, UnsupportedError, listing, suggestion
from kmdstats.formula.absorbed import Effect
from kmdstats.formula.design import Design, term_width
from kmdstats.formula.expressions.factors import Factor
from kmdstats.formula.link import Link
from kmdstats.formula.terms import Term


@dataclass(frozen=True)
class Equation:
    """One residual: outcome − right − offsets − design × coefficients.

    ``outcome``, ``right`` and ``offsets`` are codes of factors. ``right`` is None unless the
    equation is written with "=", and ``outcome`` is None for a user's residual function.
    """

    label: str
    outcome: str | None
    design: Design = field(default_factory=Design)
    right: str | None = None
    offsets: tuple[str, ...] = ()


@dataclass(frozen=True)
class Parameters:
    """The named parameters' start values and bounds, and what is held fixed."""

    start: dict[str, float] = field(default_factory=dict)
    bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)

    @classmethod
    def checked(cls, start: Any, bounds: Any, fixed: Any) -> Parameters:
        """Validate the ``start``, ``bounds`` and ``fixed`` options."""
        starts = _numbers(start, "start")
        fixed_values = _numbers(fixed, "fixed")
        limits = {}
        for name, pair in _mapping(bounds, "bounds").items():
            if name not in starts:
                raise OptionError(
                    f"bounds names {name!r}, which is not in start. {suggestion(name, starts)} To "
                    "bound a term's coefficient, write the equation with '=' and name it."
                )
            try:
                low, high = pair
                low = -np.inf if low is None else float(low)
                high = np.inf if high is None else float(high)
            except (TypeError, ValueError):
                low = high = np.nan  # which the next check refuses
            if not low < high:
                raise OptionError(
                    f"bounds[{name!r}] must be (low, high) with low < high: {pair!r}."
                )
            if not low <= fixed_values.get(name, starts[name]) <= high:
                raise OptionError(f"The value given for {name!r} lies outside its bounds {pair!r}.")
            limits[name] = (low, high)
        return cls(starts, limits, fixed_values)


def _mapping(given: Any, option: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping | pd.Series):
        raise OptionError(f"{option} must be a dict by parameter name, not {given!r}.")
    return {str(name): value for name, value in given.items()}


def _numbers(given: Any, option: str) -> dict[str, float]:
    values = _mapping(given, option)
    for name, value in values.items():
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise OptionError(f"{option}[{name!r}] must be a finite number, not {value!r}.")
    return {name: float(value) for name, value in values.items()}


@dataclass(frozen=True)
class Specification:
    """Equations, conditioning terms, controls and absorbed effects, in terms of ``factors``.

    ``formula`` is None for arrays and for a residual ``function``. ``constant_controls``
    are labels with one level, which make no column. ``cautions`` are raised as
    warnings and repeated in the summary. ``added_controls`` has the terms of the controls
    that were selected from the data, each with a short description.
    """

    equations: tuple[Equation, ...]
    factors: dict[str, Factor]
    conditioning: tuple[Term, ...]
    parameters: Parameters = field(default_factory=Parameters)
    controls: Design = field(default_factory=Design)
    absorb: tuple[Effect, ...] = ()
    formula: str | dict[str, str] | None = None
    function: Callable[..., Any] | None = None
    jac: Callable[..., Any] | None = None
    is_system: bool = False
    constant_controls: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    clock: Clock = field(default_factory=Clock)
    link: Link | None = None
    added_controls: dict[Term, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if len(set(self.names)) < len(self.names):
            names = pd.Index(self.names)
            raise OptionError(
                f"Two parameters would be called {listing(names[names.duplicated()].unique())}. "
                "Use each term only once, in the formula or in controls=, and distinct "
                "names in start."
            )
        if self.link is not None:
            self._require_index(self.link)
        for name in self.parameters.fixed:
            if name in self.control_names:
                raise OptionError(
                    f"fixed names the control {name!r}. Make it a regressor to hold it."
                )
            if name not in self.model_names:
                raise OptionError(
                    f"fixed names {name!r}, which is no parameter of the formula. "
                    + suggestion(name, self.model_names)
                )
        if set(self.model_names) <= set(self.parameters.fixed):
            raise OptionError(
                "The model has no free parameter outside controls=. Name one in start, add a "
                "regressor, or fix fewer."
            )

    def _require_index(self, link: Link) -> None:
        """Refuse a family or a quantile for a model that is not one linear index."""
        if self.is_system or self.parameters.start or self.equations[0].right:
            raise UnsupportedError(
                f"{link.option} needs one equation that is a sum of terms, such as 'y ~ x | z', "
                "with no start=. Fit each outcome on its own, or write the residual out with '='."
            )
        if link.quantile is not None and self.absorb:
            raise UnsupportedError(
                "absorb= is not available with quantile=, since a quantile of a small group cannot "
                "be estimated well enough. Put effects with many rows each in controls=."
            )

    def full_name(self, equation: Equation, name: str) -> str:
        """A coefficient's name: in a system, prefixed by its equation."""
        return f"{equation.label}_{name}" if self.is_system else name

    @property
    def model_names(self) -> list[str]:
        """The term coefficients, then the named parameters."""
        coefficients = [
            self.full_name(eq, name) for eq in self.equations for name in eq.design.names
        ]
        return [*coefficients, *self.parameters.start]

    @property
    def control_names(self) -> list[str]:
        return [self.full_name(eq, name) for eq in self.equations for name in self.controls.names]

    def coefficients(self, equation: Equation) -> list[tuple[str, Term]]:
        """An equation's coefficients with their terms: intercept, regressors, controls."""
        designs = (equation.design, self.controls)
        pairs = [pair for design in designs for pair in zip(design.names, design.column_terms)]
        return sorted(pairs, key=lambda pair: pair[1] != ())

    @property
    def names(self) -> list[str]:
        """Every reported parameter, in the order of ``params``."""
        coefficients = [
            self.full_name(eq, n) for eq in self.equations for n, _ in self.coefficients(eq)
        ]
        return [*coefficients, *self.parameters.start]

    @property
    def intercepts(self) -> list[str]:
        return [
            self.full_name(equation, name)
            for equation in self.equations
            for name, term in self.coefficients(equation)
            if term == () or name == "const"
        ]

    @property
    def labels(self) -> list[str]:
        return [equation.label for equation in self.equations]

    @property
    def is_function(self) -> bool:
        """Whether the residuals come from the user's function, which ``remove_data`` discards."""
        return self.equations[0].outcome is None

    @property
    def offsets(self) -> list[str]:
        """The codes of all equations' offsets."""
        return list(dict.fromkeys(code for eq in self.equations for code in eq.offsets))

    @property
    def omitted_controls(self) -> list[str]:
        """The user's controls that have no column."""
        terms = self.controls.joined(Design()).column_terms
        omitted = self.controls.omitted.items()
        typed = [name for j, name in omitted if terms[j] not in self.added_controls]
        return [*self.constant_controls, *typed]

    @property
    def added_names(self) -> list[str]:
        """The coefficients of the `added_controls`."""
        return [
            self.full_name(equation, name)
            for equation in self.equations
            for name, term in zip(self.controls.names, self.controls.column_terms)
            if term in self.added_controls
        ]

    @property
    def instrument_widths(self) -> list[int]:
        """At most how many columns each conditioning term makes."""
        return [term_width(term, self.factors) for term in self.conditioning]

    def instrument_terms(self, has_intercept: bool = False) -> tuple[Term, ...]:
        """The conditioning terms, after an intercept if the model has a level."""
        intercept: list[Term] = [()] if has_intercept or self.intercepts or self.absorb else []
        return (*intercept, *self.conditioning)

    def columns_of(self, codes: Any) -> list[str]:
        """The data columns that the factors ``codes`` use."""
        return list(dict.fromkeys(name for code in codes for name in self.factors[code].columns))
