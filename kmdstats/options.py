"""Validate options once, at the edge."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.errors import OptionError, UnsupportedError, suggestion
from kmdstats.estimation.dependence.base import MULTIPLIERS
from kmdstats.inference.covariances import COVARIANCES
from kmdstats.kernels.anchored import Indicator
from kmdstats.kernels.base import Kernel
from kmdstats.kernels.space import choose_kernel

Method = TypeVar("Method", bound=Callable[..., Any])
MAX_DRAWS = 10_000_000


def known_keywords(method: Method) -> Method:
    """Answer a misspelt keyword with the nearest real one."""
    known = [name for name in inspect.signature(method).parameters if name not in ("self", "cls")]

    @functools.wraps(method)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in known:
                home = {
                    "cov_type": "fit",
                    "cov_kwds": "fit",
                    "data": "KMD.from_formula(formula, data)",
                    "controls": "from_formula",
                    "absorb": "from_formula",
                    "weights": "the model",
                }.get(name)
                hint = f"It belongs to {home}." if home else suggestion(name, known)
                owner = method.__name__.replace("__init__", "KMD")
                raise OptionError(f"{owner} has no option {name!r}. {hint}")
        return method(*args, **keywords)

    return cast(Method, checked)


def choice(value: Any, option: str, choices: Sequence[str]) -> str:
    """One of ``choices``, in any case."""
    for candidate in choices:
        if isinstance(value, str) and value.lower() == candidate.lower():
            return candidate
    raise OptionError(f"{option} cannot be {value!r}. {suggestion(value, choices)}")


def whole_number(value: Any, option: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def flag(value: Any, option: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def level(alpha: Any) -> float:
    """A significance level."""
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise OptionError(
            f"alpha must lie between 0 and 1, not {alpha!r}. For a 95% interval use alpha=0.05."
        )
    return float(alpha)


@dataclass(frozen=True)
class ModelOptions:
    """The options of the model that concern the kernel and the equations."""

    kernel: Kernel
    standardize: bool | str
    approximation: str
    rank: int | None
    equation_weights: Any

    @classmethod
    def checked(
        cls,
        kernel: Any,
        bandwidth: Any,
        standardize: Any,
        approximation: Any,
        rank: Any,
        equation_weights: Any,
    ) -> ModelOptions:
        approximation = choice(approximation, "approximation", ("auto", "none", "lowrank"))
        if (rank is None) == (approximation == "lowrank"):
            raise OptionError(
                "approximation='lowrank' and rank= go together. Give both or neither."
            )
        if isinstance(equation_weights, str):
            equation_weights = choice(
                equation_weights, "equation_weights", ("equal", "inverse_variance")
            )
        return cls(
            choose_kernel(kernel, bandwidth),
            choice(standardize, "standardize", ["whiten"])
            if isinstance(standardize, str)
            else flag(standardize, "standardize"),
            approximation,
            None if rank is None else whole_number(rank, "rank", 1),
            equation_weights.to_dict()
            if isinstance(equation_weights, pd.Series)
            else equation_weights,
        )

    @property
    def reweighs(self) -> bool:
        """Whether a first step sets the weights of the equations."""
        return isinstance(self.equation_weights, str) and self.equation_weights != "equal"

    def require_fixed_kernel(self, what: str) -> None:
        """Inference on a wrong model treats the kernel as known, which the indicator is not."""
        if any(isinstance(part, Indicator) for part in self.kernel.factors):
            raise UnsupportedError(
                f"{what} is not available with the indicator kernel, whose own sampling error it "
                "would ignore. Use another kernel."
            )

    def equation_roots(self, labels: Sequence[str]) -> Array:
        """√aₑ; ones for the first step of ``"inverse_variance"``."""
        given = self.equation_weights
        if isinstance(given, str):
            return np.ones(len(labels))
        try:
            ordered = [given[label] for label in labels] if isinstance(given, Mapping) else given
            weights = np.array(ordered, dtype=float, ndmin=1)
        except (KeyError, TypeError, ValueError):
            weights = np.empty(0)
        fits = weights.shape == (len(labels),)
        has_strays = isinstance(given, Mapping) and len(given) > len(labels)
        if has_strays or not fits or not (np.isfinite(weights) & (weights > 0)).all():
            raise OptionError(
                f"equation_weights needs one positive number for each of {list(labels)}; "
                f"got {given!r}."
            )
        return np.sqrt(weights)


def missing_rule(missing: Any) -> str:
    return choice(missing, "missing", ("drop", "raise"))


@dataclass(frozen=True)
class FitOptions:
    """The options of ``fit``, without the cluster identifiers.

    With ``chooses_lags``, ``maxlags`` is None until the data have set it.
    """

    cov_type: str
    small_sample: bool
    maxlags: int | None
    use_t: bool
    statistic: str
    maxiter: int
    chooses_lags: bool = False

    @classmethod
    def checked(
        cls, cov_type: Any, cov_kwds: Any, use_t: Any, statistic: Any, maxiter: Any
    ) -> tuple[FitOptions, list[Any]]:
        """The options, and the one or two groupings for clusters."""
        cov_type = choice(cov_type, "cov_type", list(COVARIANCES))
        kind = COVARIANCES[cov_type]
        if not (cov_kwds is None or isinstance(cov_kwds, Mapping)):
            raise OptionError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
        keywords = dict(cov_kwds or {})
        for key in keywords:
            if key not in kind.keys:
                owner = {"groups": "cluster", "maxlags": "HAC"}.get(key)
                hint = suggestion(key, kind.keys)
                if owner:
                    hint = f"Pass cov_type={owner!r}."
                elif key in ("time", "unit"):
                    hint = f"Give {key}= to the model, as in kmd(formula, data, {key}='name')."
                elif key == "df_correction":
                    hint = (
                        "t and F tests always have one degree of freedom fewer than there are "
                        "clusters; use_t=False gives the normal distribution."
                    )
                raise OptionError(f"cov_type={cov_type!r} takes no {key!r} in cov_kwds. {hint}")
        needed = kind.required
        if needed and keywords.get(needed) is None:
            raise OptionError(f"cov_type={cov_type!r} needs cov_kwds={{{needed!r}: …}}.")
        groups, lags = _groupings(keywords.get("groups")), keywords.get("maxlags")
        if groups and lags is not None:
            raise OptionError("cov_kwds takes 'groups' or 'maxlags', not both.")
        chooses_lags = kind.chooses_lags and lags is None
        small_sample = keywords.get(
            "use_correction", bool(groups) if kind.corrects is None else kind.corrects
        )
        return cls(
            cov_type,
            flag(small_sample, "use_correction"),
            None if lags is None else whole_number(lags, "maxlags", 0),
            (use_t is not None and flag(use_t, "use_t")) or chooses_lags,
            choice(statistic, "statistic", ("V", "U")),
            whole_number(maxiter, "maxiter", 0),
            chooses_lags,
        ), groups


def _groupings(groups: Any) -> list[Any]:
    if groups is None:
        return []
    is_list = isinstance(groups, list | tuple)
    if isinstance(groups, pd.MultiIndex):
        return [groups]
    if isinstance(groups, pd.DataFrame):
        found = [column for _, column in groups.items()]
    elif is_list and (len(groups) <= 3 or np.ndim(groups[0])):
        found = list(groups)
    else:
        found = list(groups.T) if isinstance(groups, np.ndarray) and groups.ndim == 2 else [groups]
    if len(found) not in (1, 2):
        raise OptionError("groups must give one or two clusterings, as names or arrays.")
    return found


@dataclass(frozen=True)
class DrawOptions:
    """How many multipliers to draw, of which kind, from which generator."""

    count: int
    multiplier: str
    rng: np.random.Generator

    @classmethod
    def checked(cls, n_boot: Any, rng: Any, multiplier: Any = "rademacher") -> DrawOptions:
        count = whole_number(n_boot, "n_boot", 1)
        if count > MAX_DRAWS:
            raise OptionError(
                f"n_boot={count:,} would keep {8e-9 * count:,.1f} GB of draws for each statistic. "
                f"Use at most {MAX_DRAWS:,}, or spec_test('spectral') for very small p-values."
            )
        try:
            generator = np.random.default_rng(rng)
        except (TypeError, ValueError):
            raise OptionError(
                f"rng must be a seed, a NumPy Generator or None, not {rng!r}."
            ) from None
        return cls(count, choice(multiplier, "multiplier", MULTIPLIERS), generator)
