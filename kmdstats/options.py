"""Validate options once, at the edge."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats._utils.validation import choice, flag, whole_number
from kmdstats.errors import OptionError, UnsupportedError, suggestion
from kmdstats.estimation.dependence.multipliers import MULTIPLIERS
from kmdstats.inference.covariances import COVARIANCES, CovarianceType
from kmdstats.kernels.anchored import Indicator
from kmdstats.kernels.base import Kernel
from kmdstats.kernels.space import choose_kernel

Method = TypeVar("Method", bound=Callable[..., Any])
#: All draws are kept, and this many take 80 MB for each statistic.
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
        chosen_kernel = choose_kernel(kernel, bandwidth)
        if isinstance(standardize, str):
            standardize = choice(standardize, "standardize", ["whiten"])
        else:
            standardize = flag(standardize, "standardize")
        if rank is not None:
            rank = whole_number(rank, "rank", 1)
        if isinstance(equation_weights, pd.Series):
            equation_weights = equation_weights.to_dict()
        return cls(chosen_kernel, standardize, approximation, rank, equation_weights)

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
        """The (q,) roots √aₑ of the equations' weights in Q = Σₑ aₑ ρₑ′Kρₑ / n².

        They are ones for ``"equal"``, and for the first step of ``"inverse_variance"``.
        """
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


def _refuse_key(cov_type: str, key: str) -> OptionError:
    """The error for a ``key`` of ``cov_kwds`` that this covariance type does not take."""
    owners = [name for name, kind in COVARIANCES.items() if key in kind.keys]
    if key in ("time", "unit"):
        hint = f"Give {key}= to the model, as in kmd(formula, data, {key}='name')."
    elif key == "df_correction":
        hint = (
            "t and F tests always have one degree of freedom fewer than there are "
            "clusters; use_t=False gives the normal distribution."
        )
    elif owners and key != "use_correction":
        hint = f"Pass cov_type={owners[0]!r}."
    else:
        hint = suggestion(key, COVARIANCES[cov_type].keys)
    return OptionError(f"cov_type={cov_type!r} takes no {key!r} in cov_kwds. {hint}")


@dataclass(frozen=True)
class FitOptions:
    """The options of ``fit``, apart from those that state the rows' dependence."""

    cov_type: str
    small_sample: bool
    use_t: bool
    statistic: str
    maxiter: int

    @classmethod
    def checked(
        cls, cov_type: Any, cov_kwds: Any, use_t: Any, statistic: Any, maxiter: Any
    ) -> tuple[FitOptions, dict[str, Any]]:
        """The options, and ``cov_kwds`` as a dict for the dependence to read."""
        cov_type = choice(cov_type, "cov_type", list(COVARIANCES))
        kind = COVARIANCES[cov_type]
        if not (cov_kwds is None or isinstance(cov_kwds, Mapping)):
            raise OptionError("cov_kwds must be a dict, such as {'groups': 'firm'}.")
        keywords = dict(cov_kwds or {})
        for key in keywords:
            if key not in kind.keys:
                raise _refuse_key(cov_type, key)
        for key in kind.required:
            if keywords.get(key) is None:
                raise OptionError(f"cov_type={cov_type!r} needs cov_kwds={{{key!r}: …}}.")
        has_groups = keywords.get("groups") is not None
        if keywords.get("use_correction") == "hac":  # statsmodels' word for n / (n − k)
            keywords["use_correction"] = True
        corrects = has_groups if kind.corrects is None else kind.corrects
        options = cls(
            cov_type,
            flag(keywords.get("use_correction", corrects), "use_correction"),
            use_t is not None and flag(use_t, "use_t"),
            choice(statistic, "statistic", ("V", "U")),
            whole_number(maxiter, "maxiter", 0),
        )
        return options, keywords

    @property
    def covariance(self) -> CovarianceType:
        return COVARIANCES[self.cov_type]


def split_groupings(groups: Any) -> list[Any]:
    """The one or two clusterings in the ``groups`` of ``cov_kwds``; none for None."""
    if groups is None:
        return []
    if isinstance(groups, pd.DataFrame):
        groupings = [column for _, column in groups.items()]
    elif isinstance(groups, list | tuple) and (len(groups) <= 3 or np.ndim(groups[0])):
        groupings = list(groups)  # a longer list of plain values is one identifier for each row
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        groupings = list(groups.T)
    else:
        groupings = [groups]
    if len(groupings) not in (1, 2):
        raise OptionError("groups must give one or two clusterings, as names or arrays.")
    return groupings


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

    def require_level(self, alpha: float) -> None:
        if alpha < 1 / (self.count + 1):
            raise OptionError(
                f"With n_boot={self.count} no p-value can reach alpha={alpha}. Raise n_boot."
            )
