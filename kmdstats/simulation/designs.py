"""The paper's data-generating processes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

import kmdstats
from kmdstats._utils.arrays import Array
from kmdstats.errors import OptionError, suggestion

#: The paper's true slope in the IV designs, and its intercept in the Box–Cox designs.
THETA = 0.5
ALPHA = 0.5


@dataclass(frozen=True)
class Draw:
    """One sample.

    Attributes
    ----------
    model : callable
        ``model(**options)`` returns the `kmdstats.KMD` model to fit.
    truth : dict
        The true parameters by label, in the order of the model's ``params``.
    arrays : dict
        What the comparators need, oracle quantities included.

    Examples
    --------
    >>> cell = simulation.Cell(simulation.DESIGNS["iv_linear"], n=100, p=3)
    >>> draw = cell.design.sample(np.random.default_rng(0), cell)
    >>> draw.model().fit().nobs
    100
    """

    model: Callable[..., Any]
    truth: dict[str, float]
    arrays: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Design:
    """A way to draw samples.

    Parameters
    ----------
    name : str
        Its label in the results.
    sample : callable
        ``sample(rng, cell)`` returns a `Draw`.

    Examples
    --------
    >>> simulation.DESIGNS["iv_linear"].name
    'iv_linear'
    """

    name: str
    sample: Callable[[np.random.Generator, Cell], Draw]


@dataclass(frozen=True)
class Cell:
    """A design at one size, with its kind of errors and its true model or an alternative.

    Parameters
    ----------
    design : Design
        What to draw.
    n, p : int
        The numbers of rows and of conditioning variables.
    errors : {"homoskedastic", "heteroskedastic"}
        The kind of errors.
    data : str
        "true_model", or the name of one of the design's alternatives.

    Examples
    --------
    >>> cell = simulation.Cell(simulation.DESIGNS["iv_linear"], n=100, p=3)
    >>> cell.n
    100
    """

    design: Design
    n: int
    p: int = 1
    errors: str = "homoskedastic"
    data: str = "true_model"

    @property
    def key(self) -> dict[str, Any]:
        return {
            "design": self.design.name,
            "errors": self.errors,
            "n": self.n,
            "p": self.p,
            "data": self.data,
        }

    def error_scale(self, exponent: Array) -> Array:
        """Give the errors' standard deviation in this cell.

        Parameters
        ----------
        exponent : ndarray
            Its log under heteroskedasticity.

        Returns
        -------
        ndarray
            exp(``exponent``) under heteroskedasticity, and else ones.

        Examples
        --------
        >>> cell = simulation.Cell(simulation.DESIGNS["iv_linear"], n=100, p=3)
        >>> np.ravel(cell.error_scale(np.ones(1))).tolist()
        [1.0]
        """
        return np.exp(exponent * _pick({"homoskedastic": 0, "heteroskedastic": 1}, self.errors))


def _pick(choices: dict[str, Any], name: str) -> Any:
    if name not in choices:
        raise OptionError(f"This design has no variant {name!r}. {suggestion(name, choices)}")
    return choices[name]


def _columns(prefix: str, matrix: Array) -> dict[str, Array]:
    return {f"{prefix}{j + 1}": column for j, column in enumerate(matrix.T)}


def _linear_index(
    rng: np.random.Generator, cell: Cell, bump: float
) -> tuple[Array, Array, Array, Array]:
    """Regressors, slopes, the error's scale, and Xβ plus the omitted term and the error."""
    lags = np.abs(np.subtract.outer(np.arange(cell.p), np.arange(cell.p)))
    X = rng.standard_normal((cell.n, cell.p)) @ np.linalg.cholesky(0.5**lags).T
    slopes = np.where(np.arange(cell.p) < cell.p / 2, 1.0, -1.0)
    terms = {
        "true_model": 0.0,
        "quadratic": 0.5 * X[:, 0] ** 2,
        "bump": bump * (np.abs(X[:, 0]) <= 0.5),
        "interaction": 0.5 * X[:, 0] * X[:, min(1, cell.p - 1)],
    }
    omitted = _pick(terms, cell.data)
    scale = cell.error_scale(0.25 * X[:, 0])
    return X, slopes, scale, X @ slopes + omitted + scale * rng.standard_normal(cell.n)


def _slope_labels(slopes: Array) -> dict[str, float]:
    return {f"beta{j + 1}": slope for j, slope in enumerate(slopes)}


def regression(rng: np.random.Generator, cell: Cell) -> Draw:
    """y = Xβ + ε, with no intercept."""
    X, slopes, scale, y = _linear_index(rng, cell, bump=0.5)
    return Draw(
        partial(kmdstats.KMD, y, X), _slope_labels(slopes), {"y": y, "X": X, "scale": scale}
    )


def box_cox(power: float, rng: np.random.Generator, cell: Cell) -> Draw:
    """boxcox(y, λ) = α + Xβ + ε, with λ estimated from a start of 0.75."""
    X, slopes, scale, index = _linear_index(rng, cell, bump=1.5)
    signed = 1 + power * (ALPHA + index)
    y = np.sign(signed) * np.abs(signed) ** (1 / power) if power else np.exp(ALPHA + index)
    regressors = _columns("x", X)
    formula = "boxcox(y, lam) ~ " + " + ".join(regressors)
    model = partial(kmdstats.kmd, formula, {"y": y, **regressors}, start={"lam": 0.75})
    truth = {"alpha": ALPHA, **_slope_labels(slopes), "lambda": power}
    return Draw(model, truth, {"y": y, "X": X, "scale": scale, "mean": ALPHA + X @ slopes})


def _instrumented(
    rng: np.random.Generator, scale: Array, first_stage: Array
) -> tuple[Array, Array]:
    """The endogenous regressor, and the error that has correlation 0.8 with its noise."""
    noise, independent = rng.standard_normal((2, len(scale)))
    return first_stage + noise, scale * (0.8 * noise + 0.6 * independent)


def _departure(cell: Cell) -> float:
    """The coefficient of the term that the fitted IV model omits."""
    return _pick({"true_model": 0.0, "alternative": 0.1}, cell.data)


def iv_linear(rng: np.random.Generator, cell: Cell) -> Draw:
    """y = θx + ε; the alternative adds 0.1x²."""
    Z = rng.uniform(0, 3, (cell.n, cell.p))
    scale = cell.error_scale(0.25 * (Z[:, 0] - 1.5))
    mean = Z[:, 0] + 0.5 * Z[:, 1] ** 2
    x, error = _instrumented(rng, scale, mean)
    y = THETA * x + _departure(cell) * x**2 + error
    arrays = {
        "y": y,
        "x": x,
        "Z": Z,
        "mean": mean,
        "parts": [Z[:, 0], Z[:, 1] ** 2],
        "linear": True,
    }
    return Draw(partial(kmdstats.KMD, y, x, Z), {"theta": THETA}, arrays)


def _exponential(
    rng: np.random.Generator, C: Array, D: Array, scale: Array, parts: list[Array], omitted: Array
) -> Draw:
    """y = exp(1 + θx + ``omitted``) + ε, where the first stage is the sum of ``parts``.

    C holds the continuous instruments and D the binary ones.
    """
    mean = np.sum(parts, axis=0)
    x, error = _instrumented(rng, scale, mean)
    y = np.exp(1 + THETA * x + omitted) + error
    continuous = _columns("z", C)
    discrete = _columns("d", D)

    def model(**options: Any) -> Any:
        # Only the default kernel treats the binary instruments as categories.
        levels = [name if options else f"C({name})" for name in discrete]
        formula = "y = exp(1 + theta*x) | " + " + ".join([*continuous, *levels])
        data = {"y": y, "x": x, **continuous, **discrete}
        return kmdstats.kmd(formula, data, start={"theta": 0.0}, **options)

    arrays = {"y": y, "x": x, "Z": np.hstack([C, D]), "mean": mean, "parts": parts, "linear": False}
    return Draw(model, {"theta": THETA}, arrays)


def iv_exponential(rng: np.random.Generator, cell: Cell) -> Draw:
    """y = exp(1 + θx) + ε; the alternative adds 0.1z₁ to the exponent."""
    Z = rng.uniform(0, 3, (cell.n, cell.p))
    scale = cell.error_scale(0.25 * (Z[:, 0] - 1.5))
    parts = [0.2 * Z[:, 0], np.cos(Z[:, 1] * Z[:, 2])]
    return _exponential(rng, Z, Z[:, :0], scale, parts, _departure(cell) * Z[:, 0])


def iv_mixed(rng: np.random.Generator, cell: Cell) -> Draw:
    """The exponential model with half its instruments binary; the alternative adds 0.1A."""
    binary = cell.p // 2
    C = rng.uniform(0, 3, (cell.n, cell.p - binary))
    chance = expit(0.75 * (C[:, :1] - 1.5))
    D = (rng.random((cell.n, binary)) < chance).astype(float)
    centred = (D - chance) / np.sqrt(binary)
    A = centred.sum(axis=1)
    B = centred @ (-1.0) ** np.arange(binary)
    wave = np.cos(C[:, 0] * C[:, 1])
    scale = cell.error_scale(0.25 * (C[:, 0] - 1.5) + 0.15 * A)
    parts = [0.2 * C[:, 0], 0.5 * wave, A, B * wave]
    return _exponential(rng, C, D, scale, parts, _departure(cell) * A)


#: The paper's designs by name.
DESIGNS = {
    design.name: design
    for design in [
        Design("regression", regression),
        *(Design(f"boxcox_{power:g}", partial(box_cox, power)) for power in (0.0, 0.5, 1.0)),
        Design("iv_linear", iv_linear),
        Design("iv_exponential", iv_exponential),
        Design("iv_mixed", iv_mixed),
    ]
}
