"""The results of a fit, in statsmodels' interface."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from kmdstats.arrays import Array
from kmdstats.errors import NoDataError, OptionError, StorageError, UnsupportedError
from kmdstats.formula.restrictions import (
    linear_restrictions,
    parameter_function,
    parameter_position,
)
from kmdstats.inference.wald import linearise
from kmdstats.progress import reporting
from kmdstats.report import plots, tables
from kmdstats.report.outcomes import ConfidenceSet, HypothesisTest, Prediction, labelled
from kmdstats.report.record import Record
from kmdstats.report.render import Summary
from kmdstats.report.summary import summarise
from kmdstats.workflow import contrasts, curves, storage, testing, theory
from kmdstats.workflow.fit import Fit
from kmdstats.workflow.options import DrawOptions, choice, known_keywords, level
from kmdstats.workflow.prediction import Effects, Rows, by_name, estimate_effects

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@property  # type: ignore[misc]
def no_likelihood(self: object) -> Any:
    """Absent: a conditional moment model has no likelihood."""
    raise AttributeError(
        "A conditional moment model has no likelihood; see objective and spec_test."
    )


class KMDResults(LikelihoodModelResults, ResultsWrapper):
    """What `KMD.fit` returns: estimates, tests, predictions and plots, labelled with pandas.

    Attributes
    ----------
    nobs, df_model, df_resid : int
        Rows used; free parameters other than intercepts; rows less the parameters
        and absorbed levels of the largest equation.
    objective : float
        Q at the estimate.
    bandwidth : float or None
        In the kernel's units; None for a kernel without one.
    rank : int or None
        The rank of the Gram matrix used; None when it is exact.
    converged : bool
    endogenous : list of str
        The regressors that the conditioning variables do not determine.
    """

    # Table packages recognise results by ResultsWrapper. The labels are applied here
    # directly, so its forwarding to an inner object is switched off.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__
    llf = llnull = aic = bic = no_likelihood

    def __init__(
        self,
        model: Any,
        record: Record,
        fit: Fit | None = None,
        default_test: HypothesisTest | None = None,
        effects: Effects | None = None,
    ) -> None:
        self.model, self._record, self._state = model, record, fit
        self._default_test, self._known_effects = default_test, effects
        self.nobs, self.df_model = record.sample.nobs, record.sample.df_model
        self.df_resid, self.df_resid_inference = record.sample.df_resid, record.sample.df_inference
        self.cov_type, self.use_t, self.scale = record.cov_type, record.use_t, 1.0
        self.objective, self.converged = record.objective, record.converged
        self.bandwidth, self.rank = record.kernel.bandwidth, record.kernel.rank
        self.endogenous = list(record.endogenous)
        tables.register_with_stargazer(KMDResults)

    def _fit(self, what: str) -> Fit:
        if self._state is None:
            raise NoDataError(what)
        return self._state

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._record.names, copy=True)

    @property
    def _errors(self) -> Array:
        record = self._record
        errors = np.sqrt(np.abs(record.covariance.diagonal()))
        return np.where([name in record.held for name in record.names], np.nan, errors)

    @property
    def _distribution(self) -> Any:
        return stats.t(self.df_resid_inference) if self.use_t else stats.norm

    def _critical(self, alpha: float) -> float:
        return float(self._distribution.isf(level(alpha) / 2))

    @property
    def params(self) -> pd.Series:
        """Term coefficients, equation by equation, then the names in ``start``."""
        return self._series(self._record.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; missing for a parameter that is fixed or on a bound."""
        return self._series(self._errors)

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        return self._series(2 * self._distribution.sf(np.abs(self.tvalues.to_numpy())))

    @property
    def strength(self) -> pd.Series:
        """Each endogenous parameter's F given the others: near 1 with no signal, weak under 10."""
        return pd.Series(self._record.strength, dtype=float, name="strength")

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov_params()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, in columns 0 and 1."""
        ends = self._record.params[:, None] + np.outer(self._errors, [-1, 1]) * self._critical(
            alpha
        )
        return pd.DataFrame(ends, index=self._record.names)

    def _covariance(self, cov_p: Any) -> Array:
        covariance = self._record.covariance if cov_p is None else np.asarray(cov_p, dtype=float)
        if covariance.shape != self._record.covariance.shape:
            raise OptionError(f"cov_p must have shape {self._record.covariance.shape}.")
        return covariance

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance V; its ``column`` block (names or positions); or r_matrix V other′."""
        names, covariance = self._record.names, self._covariance(cov_p)
        if scale is not None or (column is not None and r_matrix is not None):
            raise OptionError("cov_params takes column or r_matrix, not both, and no scale.")
        if r_matrix is not None:
            left, right = (
                linear_restrictions(m, names)[0]
                for m in (r_matrix, r_matrix if other is None else other)
            )
            return contrasts.transformed_covariance(left, covariance, right)
        frame = pd.DataFrame(covariance, index=names, columns=names, copy=True)
        if column is None:
            return frame
        listed = column if np.ndim(column) else [column]
        rows = [parameter_position(c, names) if isinstance(c, str) else c for c in listed]
        return frame.iloc[rows, rows] if np.ndim(column) else covariance[rows[0], rows[0]]

    def _choose(self, use_t: bool | None) -> bool:
        return self.use_t if use_t is None else use_t

    @known_keywords
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear restriction, such as ``"a - b = 1"``, on its own."""
        record = self._record
        matrix, null = linear_restrictions(r_matrix, record.names)
        covariance = contrasts.transformed_covariance(matrix, self._covariance(cov_p), matrix)
        return contrasts.t_contrast(
            record, matrix @ record.params, null, covariance, self._choose(use_t)
        )

    @known_keywords
    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions jointly, such as ``"a = 0, b = 0"``; always gives scalars."""
        return contrasts.linear_wald(
            self._record, r_matrix, self._covariance(cov_p), self._choose(use_f)
        )

    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """`wald_test` with the F distribution."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    @known_keywords
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """A Wald test for each term; ``combine_terms`` adds one for all terms containing a text."""
        return contrasts.term_tests(
            self._record,
            self.model._specification,
            self.use_t,
            skip_single,
            extra_constraints or (),
            combine_terms or (),
        )

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        raise UnsupportedError("t_test_pairwise is not available. Pass the differences to t_test.")

    def _linearised(self, expr: Any) -> tuple[Array, Array, list[str]]:
        function, labels = parameter_function(expr, self._record.names)
        value, jacobian = linearise(function, self._record.params)
        return (
            value,
            contrasts.transformed_covariance(jacobian, self._record.covariance, jacobian),
            labels,
        )

    def delta_method(self, expr: Any) -> ContrastResults:
        """Functions of the parameters, with ``effect``, ``sd``, ``pvalue`` and ``conf_int()``.

        ``expr`` is a string such as ``'-a / (2 * Q("I(x ** 2)"))'``, with commas
        between several, or a function of the `params` Series.
        """
        value, covariance, labels = self._linearised(expr)
        return contrasts.t_contrast(self._record, value, 0 * value, covariance, self.use_t, labels)

    def wald_test_nonlinear(self, expr: Any) -> ContrastResults:
        """Test jointly that `delta_method`'s functions are zero; ``"a * b = 1"`` works too."""
        value, covariance, _ = self._linearised(expr)
        return contrasts.wald_contrast(self._record, value, covariance, self.use_t)

    @known_keywords
    def spec_test(
        self,
        method: str = "auto",
        *,
        n_boot: int = 999,
        multiplier: str = "mammen",
        statistic: str = "V",
        rng: Any = 0,
        progress: bool | None = None,
    ) -> HypothesisTest:
        """Test that E[ρ | X] = 0 for some parameter value.

        Parameters
        ----------
        method : {"auto", "bootstrap", "spectral", "corrected", "adaptive"}
            "bootstrap" is the paper's test and "spectral" its limit, which needs no
            draws. "corrected" keeps its size with many regressors. "adaptive" adds
            narrower and one-variable kernels, and says which one sees most. "auto"
            is "corrected" up to 50,000 rows and "spectral" above.
        n_boot : int
        multiplier : {"mammen", "rademacher", "normal"}
            For the bootstrap, which "auto" picks when this is changed.
        statistic : {"V", "U"}
            "U" drops the diagonal, for the bootstrap and spectral tests.
        rng : int, Generator or None
            The fixed default makes a rerun give the same p-value.
        progress : bool, optional
            As for `KMD.fit`.
        """
        draws, statistic = (
            DrawOptions.checked(n_boot, rng, multiplier),
            choice(statistic, "statistic", "VU"),
        )
        method = choice(method, "method", testing.METHODS)
        is_default = (
            (n_boot, draws.multiplier, statistic) == (999, "mammen", "V")
            and type(rng) is int
            and not rng
        )
        if is_default and self._default_test and method in ("auto", self._default_test.method):
            return self._default_test
        chosen = testing.choose_method(method, self.nobs, draws.multiplier, statistic)
        with reporting("Testing", progress):
            fit = self._fit("A specification test other than the stored default")
            test = testing.specification_test(fit, self._record, chosen, draws, statistic)
        if is_default and method == "auto":
            self._default_test = test
        return test

    def _test_if_possible(self) -> HypothesisTest | str:
        """The default specification test, or why there is none."""
        try:
            return self.spec_test()
        except (UnsupportedError, StorageError) as refusal:
            return str(refusal)

    @known_keywords
    def weak_iv_test(self, value: Any, *, n_boot: int = 999, rng: Any = 0) -> HypothesisTest:
        """Test the endogenous parameters at ``value``, whatever the instruments' strength.

        With several, give a dict by name or a sequence in the order of `strength`.
        """
        with reporting("Testing"):
            return testing.weak_iv_test(
                self._fit("weak_iv_test"), value, DrawOptions.checked(n_boot, rng)
            )

    @known_keywords
    def weak_iv_conf_set(
        self, alpha: float = 0.05, *, n_boot: int = 999, rng: Any = 0
    ) -> ConfidenceSet:
        """The values of the one endogenous parameter that `weak_iv_test` does not reject."""
        fit, draws = self._fit("weak_iv_conf_set"), DrawOptions.checked(n_boot, rng)
        with reporting("Inverting the test"):
            return testing.weak_iv_conf_set(fit, self._record, level(alpha), draws)

    def efficient(self) -> KMDResults:
        """The estimate after one step with estimated optimal instruments, with its own errors."""
        fit = self._fit("efficient")
        with reporting("Estimating optimal instruments"):
            return KMDResults(self.model, fit.efficient(self._record), fit, self._default_test)

    def objective_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """An interval for the population minimum of Q, valid only if the model is wrong."""
        return theory.objective_interval(
            self._fit("objective_conf_int"), self._record, self._critical(alpha)
        )

    def local_power(self, drift: Any, alpha: float = 0.05) -> float:
        """The limiting power of the paper's test when E[ρ | X] = ``drift`` / √n.

        ``drift`` is an (n,) or (n, q) array, an expression such as ``"3 * x**2"``, or
        a function of a data frame of the model's columns.
        """
        fit = self._fit("local_power")
        values = curves.drift_values(
            drift, fit.dataset.sample, self.model._rows, len(self._record.outcomes)
        )
        with reporting("Computing power"):
            return theory.local_power(fit, self._record, values, level(alpha))

    @property
    def _effects(self) -> Effects:
        if self._known_effects is None:
            absorbs = bool(self._record.sample.absorbed)
            self._known_effects = (
                estimate_effects(self._fit("predict").dataset, by_name(self._record))
                if absorbs
                else []
            )
        return self._known_effects

    def _rows(self, exog: Any) -> Rows:
        if exog is None:
            return Rows.of_fit(self._fit("A prediction without new data").dataset)
        return Rows.of_data(self.model._specification, exog)

    def _labelled(self, values: Array, index: pd.Index) -> Any:
        return labelled(
            values, index, self._record.outcomes if self.model._specification.is_system else None
        )

    @known_keywords
    def predict(self, exog: Any = None) -> Any:
        """The right side on new data, or on the rows used; a column an equation for a system.

        This is on the left side's scale, so for ``log(y)`` it predicts log y. Rows
        with a missing value give NaN in place.
        """
        rows = self._rows(exog)
        return self._labelled(rows.means(by_name(self._record), self._effects), rows.index)

    @known_keywords
    def get_prediction(self, exog: Any = None) -> Prediction:
        """`predict` with delta-method standard errors and intervals for the mean."""
        rows = self._rows(exog)
        parts = (
            rows.means(by_name(self._record), self._effects),
            rows.standard_errors(self._record),
        )
        means, errors = (self._labelled(part, rows.index) for part in parts)
        return Prediction(means, errors, self._critical)

    @property
    def fittedvalues(self) -> Any:
        """`predict` on the rows used; a residual function has none."""
        if self.model._specification.function is not None:
            raise AttributeError("A residual function has no fitted values; see resid.")
        return self.predict()

    @property
    def resid(self) -> Any:
        """ρ at the estimate, unweighted, with controls and absorbed effects taken off."""
        dataset, params = self._fit("resid").dataset, by_name(self._record)
        if dataset.specification.function is not None:
            values = dataset.model.residuals(
                np.array([params[name] for name in dataset.model.names])
            )
        else:
            values = dataset.evaluation.outcomes(params) - self._rows(None).means(
                params, self._effects
            )
        return self._labelled(values, dataset.sample.index)

    @known_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a parameter: equation, term, estimate, std_error, statistic, pvalue, interval."""
        return tables.tidy(self._record, self.bse, self.tvalues, self.pvalues, self.conf_int(alpha))

    @known_keywords
    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """The table for a reader, as text, HTML, LaTeX or CSV.

        The first call runs the default specification test.
        """
        frame = self.summary_frame(alpha)
        return summarise(self._record, frame, self._test_if_possible(), self.use_t, alpha, title)

    @known_keywords
    def equation_table(self, digits: int = 3) -> Summary:
        """Estimates and standard errors with an equation in each row and a term in each column."""
        return tables.by_equation(self._record, self.summary_frame(), digits)

    @known_keywords
    def plot_fit(self, variable: str, *, ax: Any = None, alpha: float = 0.05) -> Figure:
        """The data, the fitted curve and its pointwise band, with a panel for each equation.

        Other columns are held at their median or commonest level. For a system,
        ``ax`` is a sequence of axes.
        """
        found = curves.fitted_curves(self._fit("plot_fit"), self._record, self._effects, variable)
        return plots.plot_fit(found, self._critical(alpha), alpha, ax)

    @known_keywords
    def plot_misfit(self, variable: str, *, ax: Any = None, alpha: float = 0.05) -> Figure:
        """The smoothed residual along a conditioning variable.

        The pointwise band allows for estimation; where it leaves zero, the model fails.
        """
        found = curves.misfit_curves(self._fit("plot_misfit"), self._record, variable)
        return plots.plot_misfit(found, self._critical(alpha), alpha, ax)

    @known_keywords
    def plot_objective(self, param: str, *, ax: Any = None, values: Any = None) -> Figure:
        """The V and U objectives along ``param``, minimised over the other parameters.

        ``values`` defaults to the bounds, or five standard errors on each side.
        """
        with reporting("Profiling"):
            found = curves.objective_curves(
                self._fit("plot_objective"), self._record, param, values
            )
        return plots.plot_objective(*found, ax)

    def _repr_html_(self) -> str:
        test = self._default_test or "Call summary() or spec_test() to run it."
        return summarise(self._record, self.summary_frame(), test, self.use_t, 0.05, None).as_html()

    def __repr__(self) -> str:
        return (
            f"<KMDResults: {len(self._record.names)} parameters, {self.nobs:,} rows; see summary()>"
        )

    def _without_data(self) -> KMDResults:
        self._test_if_possible()
        model = self.model._of(self.model._specification)
        record = replace(self._record, use_t=self.use_t)
        return KMDResults(model, record, None, self._default_test, self._effects)

    def remove_data(self) -> None:
        """Drop the rows, after running the default specification test.

        The summary, that test, tests on parameters and prediction on new data remain.
        """
        self.__dict__.update(vars(self._without_data()))

    def __reduce__(self) -> tuple[Any, ...]:
        source: Any = self.model._specification
        if (fit := self._state) is not None:
            source = replace(fit, dataset=replace(fit.dataset, saved_map=fit.dataset.kernel_map))
        record = replace(self._record, use_t=self.use_t)
        state = storage.pack(
            source=source, record=record, default_test=self._default_test, effects=self._effects
        )
        return self.model._loader, (state,)

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write to a path or binary file. ``remove_data`` affects only what is written."""
        storage.write(self._without_data() if remove_data else self, fname)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> KMDResults:
        """Read a saved result. The file is a pickle and can run code: load only what you trust."""
        found = storage.read(fname)
        if not isinstance(found, KMDResults):
            raise StorageError(f"The file holds a {type(found).__name__}, not kmdstats results.")
        return found
