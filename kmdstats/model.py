"""The model: three ways to state E[ρ(Z, θ) | X] = 0, and ``fit``."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel

from kmdstats._utils.arrays import Array
from kmdstats._utils.progress import reporting
from kmdstats._utils.validation import choice
from kmdstats.data.frames import as_frame
from kmdstats.errors import NoDataError, OptionError
from kmdstats.fitting.dataset import Dataset
from kmdstats.fitting.estimators import ESTIMATORS
from kmdstats.fitting.fit import Fit
from kmdstats.fitting.memory import MemorySource
from kmdstats.fitting.source import Source
from kmdstats.fitting.task import Task
from kmdstats.formula.from_arrays import from_arrays, from_function
from kmdstats.formula.from_formula import FormulaPlan
from kmdstats.formula.link import FAMILIES, Link
from kmdstats.formula.names import visible_names
from kmdstats.formula.offsets import given_offsets
from kmdstats.formula.restrictions import in_parameter_order
from kmdstats.formula.specification import Parameters, Specification
from kmdstats.kernels.base import Kernel
from kmdstats.options import FitOptions, ModelOptions, known_keywords, missing_rule
from kmdstats.postestimation.prediction import PredictionRows
from kmdstats.postestimation.quantiles import quantile_process, quantile_sources
from kmdstats.report.quantiles import QuantileProcess
from kmdstats.results import KMDResults
from kmdstats.results.coefficients import no_likelihood, not_inherited
from kmdstats.storage.format import pack, registered, storable, unpack


class KMD(GenericLikelihoodModel):
    """Kernel minimum distance: minimise ρ′Kρ / n² for a model E[ρ(Z, θ) | X] = 0.

    This constructor takes the linear model ρ = endog − exog β from arrays or pandas
    objects, and adds no constant. See also `from_formula` and `from_residuals`.

    Parameters
    ----------
    endog : array_like
        (n,) outcomes, or (n, q) for a system with common regressors.
    exog : array_like
        (n, k) regressors, exogenous and endogenous.
    instrument : array_like, optional
        The whole conditioning set X; ``exog`` by default. A column of ones is ignored.
    offset : array_like, optional
        Added to the right side or the index of every equation, with the coefficient 1.
        New rows for ``predict`` need it as the column "offset", or after those of ``exog``.
    exposure : array_like, optional
        Its log is an offset, so that an exponential mean is proportional to it. New rows need
        it as the column "exposure", or as their last.
    family : {"poisson", "multiplicative"}, optional
        An exponential mean, with ρ = y − exp(η) or ρ = y exp(−η) − 1. The index η holds the
        regressors, controls and absorbed effects.
    quantile : float, optional
        The level τ of a quantile model, with ρ = τ − 1(y ≤ η), smoothed.
    smoothing : float, optional
        The width of that smoothing in the outcome's units; by default it is chosen from the data.
    kernel : str, Kernel or callable, default "gaussian"
        Or "laplace", "matern", "distance", "indicator", an object from
        `kmdstats.kernels`, or a function k(A, B) of the scaled numeric columns.
    bandwidth : "median" or float
        In standardised units.
    standardize : bool or "whiten", default True
        Z-score the numeric conditioning variables. "whiten" also removes their correlation,
        which makes the kernel's distance Mahalanobis'.
    approximation : {"auto", "none", "lowrank"}
        "auto" uses a low rank where that changes no coefficient by 0.001 standard
        errors, and says so where it has to truncate further. "none" is always exact.
    rank : int, optional
        The rank for ``approximation="lowrank"``.
    weights : str or array_like, optional
        Sampling weights: an array, or with a formula a column name.
    equation_weights : "equal", "inverse_variance" or sequence of float
        The weight of each equation in the objective.
    missing : {"raise", "drop"}
        The default is "drop" for formulas and "raise" otherwise.

    Raises
    ------
    DataError
        If the arrays differ in length, hold missing values, or cannot be used otherwise.
    OptionError
        For an unknown option or an invalid value.

    References
    ----------
    Li, Y., Lu, H. and Song, X. Kernel minimum distance estimation and testing with conditional
    moment restrictions: a unified framework. Unpublished.

    Examples
    --------
    >>> X = mroz.assign(const=1)[["const", "educ"]]
    >>> print(KMD(mroz.lwage, X, mroz[["motheduc", "fatheduc"]]).fit().params.round(3).to_dict())
    {'const': 0.275, 'educ': 0.072}
    """

    loglike = loglikeobs = nloglike = score = score_obs = no_likelihood
    hessian = hessian_factor = information = no_likelihood
    initialize = expandparams = reduceparams = not_inherited

    @known_keywords
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike,
        instrument: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        exposure: ArrayLike | None = None,
        family: str | None = None,
        quantile: float | None = None,
        smoothing: float | None = None,
        kernel: str | Kernel | Callable[[Array, Array], ArrayLike] = "gaussian",
        bandwidth: float | str = "median",
        standardize: bool | str = True,
        approximation: str = "auto",
        rank: int | None = None,
        weights: str | ArrayLike | None = None,
        equation_weights: str | Sequence[float] | Mapping[str, float] = "equal",
        missing: str = "raise",
    ) -> None:
        # The base initialiser would copy the data and handle missing values a second time.
        options = ModelOptions.checked(
            kernel, bandwidth, standardize, approximation, rank, equation_weights
        )
        link = Link.checked(family, quantile, smoothing)
        offsets = given_offsets(offset, exposure)
        built = from_arrays(endog, exog, instrument, weights, missing_rule(missing), offsets, link)
        self._adopt(MemorySource.of(*built, options))

    def _adopt(self, source: Source | Specification) -> KMD:
        """Take a source of rows, or just a specification."""
        self._source = None if isinstance(source, Specification) else source
        self._specification = source if isinstance(source, Specification) else source.specification
        names = self._specification.names
        labels = self._specification.labels
        self.formula = self._specification.formula
        self.data = SimpleNamespace(
            xnames=names,
            param_names=names,
            cov_names=names,
            ynames=labels[0] if len(labels) == 1 else labels,
            row_labels=source.dataset.sample.index if isinstance(source, MemorySource) else None,
        )
        return self

    @classmethod
    def _of(cls, source: Source | Specification) -> KMD:
        return cls.__new__(cls)._adopt(source)

    @classmethod
    @known_keywords
    def from_formula(
        cls,
        formula: str | Mapping[str, str],
        data: Any,
        *,
        subset: Any = None,
        start: Mapping[str, float] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        fixed: Mapping[str, float] | None = None,
        controls: str | Sequence[str] | None = None,
        absorb: str | Sequence[str] | None = None,
        time: str | None = None,
        unit: str | Sequence[str] | None = None,
        offset: str | ArrayLike | None = None,
        exposure: str | ArrayLike | None = None,
        family: str | None = None,
        quantile: float | None = None,
        smoothing: float | None = None,
        kernel: str | Kernel | Callable[[Array, Array], ArrayLike] = "gaussian",
        bandwidth: float | str = "median",
        standardize: bool | str = True,
        approximation: str = "auto",
        rank: int | None = None,
        weights: str | ArrayLike | None = None,
        equation_weights: str | Sequence[float] | Mapping[str, float] = "equal",
        missing: str = "drop",
    ) -> KMD:
        """A model from a formula such as ``"y ~ x | z1 + z2"``.

        Parameters
        ----------
        formula : str or dict of str
            Right of the bar stand the instruments; covariates belong in ``controls``.
            With ``=`` for ``~``
            the equation is plain arithmetic. A dict names the equations of a system.
            linearmodels' ``y ~ 1 + w + [x ~ z]`` and fixest's ``y ~ w | firm | x ~ z`` work
            too, with ``w`` as a control; but ``y ~ x | firm`` makes ``firm`` an instrument.
            fixest's terms ``i``, ``l``, ``f`` and ``d``, and ``poly``, work in any formula.
            Formulas are run as Python code.
        data : DataFrame or dict
            From pandas, polars or Dask. It is never changed.
        subset : array_like, optional
            A boolean mask or index labels of the rows to use.
        start : dict, optional
            Start values. These names are parameters wherever the formula uses them.
        bounds : dict, optional
            (low, high) for names in ``start``.
        fixed : dict, optional
            Values at which to hold named parameters or term coefficients.
        controls : str, optional
            Terms, such as ``"age + C(region)"``, that are partialled out with the
            intercept and stay out of the kernel. Their coefficients are reported.
        absorb : str, optional
            Fixed effects, such as ``"state + year"``, that are partialled out unreported.
            ``"firm[t]"`` adds a slope in ``t`` for each firm.
        time : str, optional
            A column or index level of integers, periods, or dates that are regularly spaced
            within each unit. ``lag``, ``lead``, ``diff`` and HAC covariances go by it.
        unit : str or list of str, optional
            The column or index level that names a panel's units, or several that do so together.
        offset, exposure : str or array_like, optional
            As for `KMD`, or the name of a column, which ``predict`` then reads from new data.
            The term ``offset(…)`` gives one equation an offset of its own.
        family, quantile, smoothing
            As for `KMD`.
        kernel, bandwidth, standardize, approximation, rank, weights, equation_weights, missing
            As for `KMD`.

        Returns
        -------
        KMD
            The model, ready for `fit`. ``kmdstats.kmd`` is another name for this method.

        Raises
        ------
        FormulaError
            If the formula cannot be read, or gives a variable two roles.
        DataError
            If a column is absent or cannot be used as it stands.
        OptionError
            For an unknown option or an invalid value.
        UnsupportedError
            For a pair of options that do not go together.

        Examples
        --------
        >>> pasted = KMD.from_formula("lwage ~ 1 + exper + [educ ~ motheduc + fatheduc]", mroz)
        >>> pasted.fit().params.equals(res.params)
        True
        """
        options = ModelOptions.checked(
            kernel, bandwidth, standardize, approximation, rank, equation_weights
        )
        parameters = Parameters.checked(start, bounds, fixed)
        missing = missing_rule(missing)
        link = Link.checked(family, quantile, smoothing)
        names = visible_names(sys._getframe(2))  # past the keyword check
        offsets = given_offsets(offset, exposure)
        if type(data).__module__.startswith("dask"):
            from kmdstats.fitting.partitioned.source import PartitionedSource

            given = {"time": time, "unit": unit, "family": family, "quantile": quantile}
            PartitionedSource.refuse_any(f"{name}=" for name in filter(given.get, given))
            PartitionedSource.refuse_any(
                f"An array for {name}=" for name in offsets if not isinstance(offsets[name], str)
            )
            plan = FormulaPlan(
                formula, data._meta, parameters, controls, absorb, names, offsets=offsets
            )
            with reporting("Reading"):
                return cls._of(PartitionedSource.of(plan, data, options, weights, subset, missing))
        frame = as_frame(data)
        plan = FormulaPlan(formula, frame, parameters, controls, absorb, names, time, unit, offsets)
        return cls._of(
            MemorySource.of(*plan.build(frame, weights, subset, missing, link), frame, options)
        )

    @classmethod
    @known_keywords
    def from_residuals(
        cls,
        func: Callable[[pd.Series], ArrayLike],
        conditioning: ArrayLike,
        start: Mapping[str, float],
        *,
        jac: Callable[[pd.Series], ArrayLike] | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        fixed: Mapping[str, float] | None = None,
        kernel: str | Kernel | Callable[[Array, Array], ArrayLike] = "gaussian",
        bandwidth: float | str = "median",
        standardize: bool | str = True,
        approximation: str = "auto",
        rank: int | None = None,
        weights: str | ArrayLike | None = None,
        equation_weights: str | Sequence[float] | Mapping[str, float] = "equal",
        missing: str = "raise",
    ) -> KMD:
        """A model from any residual function.

        Parameters
        ----------
        func : callable
            Takes a Series of the parameters and returns (n,) or (n, q) residuals.
        conditioning : array_like
            (n, d) conditioning variables.
        start, bounds, fixed : dict
            As for `from_formula`.
        jac : callable, optional
            The residuals' (n, k) or (n, q, k) derivatives in the order of ``start``.
            It is checked against numerical ones.
        kernel, bandwidth, standardize, approximation, rank, weights, equation_weights, missing
            As for `KMD`.

        Returns
        -------
        KMD
            The model, ready for `fit`.

        Raises
        ------
        OptionError
            If ``func`` or ``jac`` returns the wrong shape.
        DataError
            If a residual is not finite at the start values.

        Examples
        --------
        >>> def residuals(p):
        ...     return mroz.lwage - p.a - p.b * mroz.educ
        >>> own = KMD.from_residuals(residuals, mroz.fatheduc, {"a": 0, "b": 0})
        >>> print(round(own.fit().params["b"], 3))
        0.084
        """
        options = ModelOptions.checked(
            kernel, bandwidth, standardize, approximation, rank, equation_weights
        )
        parameters = Parameters.checked(start, bounds, fixed)
        built = from_function(func, conditioning, parameters, jac, weights, missing_rule(missing))
        return cls._of(MemorySource.of(*built, options))

    @known_keywords
    def fit(
        self,
        *,
        estimator: str = "kmd",
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = False,
        statistic: str = "V",
        maxiter: int = 200,
        progress: bool | None = None,
    ) -> KMDResults:
        """Estimate the parameters and their covariance.

        Parameters
        ----------
        estimator : {"kmd", "efficient", "2sls", "ols", "liml", "fuller", "gmm"}
            "kmd" is the paper's. "efficient" learns the first stage, and is as precise as 2SLS
            where that is linear. "2sls" takes the conditioning terms as instruments, and "ols"
            treats every regressor as exogenous. "liml", "fuller" and two-step "gmm" have the
            instruments of 2SLS. All use the same rows, weights and covariances.
        cov_type : str
            "HC0" to "HC3" or "nonrobust" for independent rows; "cluster" or its jackknife
            "cluster-crv3"; "HAC", "hac-panel" or Driscoll and Kraay's "hac-groupsum"; "conley";
            or "misspecified". Tests and the strength follow the dependence that this states.
        cov_kwds : dict, optional
            ``{"groups": name, array or a list of two}`` for clusters, or
            ``{"maxlags": m}`` for HAC; either may go with "misspecified". Without
            ``maxlags``, HAC chooses it, corrects for what it leaves out, and uses the t law.
            "conley" takes ``{"coordinates": ["lat", "lon"], "cutoff": kilometres}``, and
            optionally ``"kernel": "bartlett"``, ``"distance": "euclidean"`` and ``"maxlags"``.
            ``"use_correction"`` switches the small-sample factor, as in statsmodels.
        use_t : bool
            Use t and F distributions. A HAC fit that chooses its lags always does.
        statistic : {"V", "U"}
            "U" drops the diagonal of K (smooth minimum distance).
        maxiter : int
            Iterations for each descent of a nonlinear search.
        progress : bool, optional
            By default a bar appears after two seconds in a terminal or notebook.

        Returns
        -------
        KMDResults
            The estimates, with every test and plot as a method.

        Raises
        ------
        IdentificationError
            If the instruments do not determine some parameter.
        UnsupportedError
            For a pair of options that has no valid procedure, or that Dask lacks.

        References
        ----------
        Li, Y., Lu, H. and Song, X. Kernel minimum distance estimation and testing with conditional
        moment restrictions: a unified framework. Unpublished.

        Examples
        --------
        >>> print(round(model.fit(estimator="2sls", cov_type="HC1").bse["educ"], 4))
        0.0336
        """
        chosen = ESTIMATORS[choice(estimator, "estimator", list(ESTIMATORS))]
        options, keywords = FitOptions.checked(cov_type, cov_kwds, use_t, statistic, maxiter)
        if self._source is None:
            raise NoDataError("This model")
        with reporting("Fitting", progress):
            return KMDResults(self, self._source.fit(chosen, options, keywords))

    def fit_quantiles(self, quantiles: Sequence[float], **fit_options: Any) -> QuantileProcess:
        """Fit the model at several quantiles, with their joint covariance.

        Parameters
        ----------
        quantiles : sequence of float
            Two or more levels between 0 and 1. They replace the model's own ``quantile``.
        **fit_options
            As for `fit`.

        Returns
        -------
        QuantileProcess
            The results by quantile, a uniform band, a test of constant effects, and a plot.

        Raises
        ------
        OptionError
            For fewer than two distinct levels, or one outside (0, 1).
        UnsupportedError
            For a model with ``family=``, ``absorb=`` or ``start=``, a system, or a Dask frame.

        Examples
        --------
        >>> print(model.fit_quantiles([0.25, 0.5, 0.75]).params["educ"].round(2).to_dict())
        {0.25: 0.07, 0.5: 0.12, 0.75: 0.14}
        """
        sources = quantile_sources(self._memory, quantiles)
        results = {tau: self._of(source).fit(**fit_options) for tau, source in sources.items()}
        return quantile_process(results)

    @property
    def _memory(self) -> MemorySource:
        if not isinstance(self._source, MemorySource):
            raise NoDataError("This model")
        return self._source

    @property
    def endog(self) -> Array:
        """The left sides on the rows used, at the start values."""
        values = self._memory.dataset.evaluation.outcomes(self._specification.parameters.start)
        return values if self._specification.is_system else values[:, 0]

    @property
    def exog(self) -> Array:
        """The first equation's regressors and controls, in the order of ``params``."""
        specification = self._specification
        evaluation = self._memory.dataset.evaluation
        equation = specification.equations[0]
        values = evaluation.at(specification.parameters.start)
        matrix = np.hstack([evaluation.matrices(values)[0], evaluation.controls()])
        names = [*equation.design.names, *specification.controls.names]
        return matrix[:, [names.index(name) for name, _ in specification.coefficients(equation)]]

    def predict(self, params: ArrayLike, exog: Any = None) -> Array:
        """Evaluate the right side at any ``params``, without absorbed effects.

        Parameters
        ----------
        params : array_like
            A value for each parameter, in the order of the results' ``params``.
        exog : DataFrame or dict, optional
            New rows; by default those of the fit.

        Returns
        -------
        ndarray
            A value for each row, or for a system a column for each equation.

        Raises
        ------
        OptionError
            If ``params`` has the wrong length.

        Examples
        --------
        >>> model.predict([0, 0.5, 0], {"educ": [12, 16], "exper": [0, 0]}).tolist()
        [6.0, 8.0]
        """
        specification = self._specification
        if np.shape(params) != (len(specification.names),):
            raise OptionError(
                f"params must hold the {len(specification.names)} parameters in order."
            )
        rows = (
            PredictionRows.of_fit(self._memory.dataset)
            if exog is None
            else PredictionRows.of_data(specification, exog)
        )
        ordered = np.asarray(in_parameter_order(params, specification.names), dtype=float)
        values = rows.means(dict(zip(specification.names, ordered)), [])
        return values if specification.is_system else values[:, 0]

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(source := self._source, MemorySource):
            return self._loader, (pack(source=self._specification),)
        return self._loader, (pack(source=source.dataset, frame=storable(source.frame)),)

    def __copy__(self) -> KMD:
        return self._of(self._source or self._specification)

    def __deepcopy__(self, memo: Any) -> KMD:
        return self.__copy__()  # nothing that the copies share is ever changed

    @property
    def _loader(self) -> Callable[..., Any]:
        return _restore


def _restore(state: dict[str, Any]) -> KMD | KMDResults:
    """Rebuild a saved model or result. Files refer to this as ``kmdstats._restore``."""
    contents = unpack(state)
    saved = contents.pop("source")
    frame = contents.pop("frame", None)
    task = saved if isinstance(saved, Task) else None
    source = saved if task is None else task.dataset
    model = KMD._of(MemorySource(source, frame) if isinstance(source, Dataset) else source)
    if (link := model._specification.link) and link.family:
        registered(FAMILIES, link.family, "family")
    if not contents:
        return model
    estimator = registered(ESTIMATORS, contents.pop("estimator", "kmd"), "estimator")
    return KMDResults(model, Fit(model._specification, estimator=estimator, task=task, **contents))


_restore.__module__ = "kmdstats"
kmd = KMD.from_formula
