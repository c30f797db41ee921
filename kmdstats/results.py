"""The results of a fit, in statsmodels' interface."""

from __future__ import annotations

import copy
import os
import sys
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array
from kmdstats.coefficients import Coefficients
from kmdstats.errors import NoDataError, StorageError, UnsupportedError
from kmdstats.formula.names import visible_names
from kmdstats.progress import reporting
from kmdstats.report import plots, tables
from kmdstats.report.outcomes import ConfidenceSet, HypothesisTest, Prediction, labelled
from kmdstats.report.record import Record
from kmdstats.report.render import Summary
from kmdstats.report.summary import summarise
from kmdstats.workflow import curves, files, storage, testing, theory, weak_iv
from kmdstats.workflow.fit import Fit
from kmdstats.workflow.fitting import efficient_record
from kmdstats.workflow.options import DrawOptions, choice, known_keywords, level, whole_number
from kmdstats.workflow.prediction import Effects, Rows, by_name, estimate_effects
from kmdstats.workflow.privacy import without_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class KMDResults(Coefficients):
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

    def __init__(
        self,
        model: Any,
        record: Record,
        fit: Fit | None = None,
        default_test: HypothesisTest | None = None,
        effects: Effects | None = None,
    ) -> None:
        super().__init__(model, record)
        self._state = fit
        self._default_test, self._known_effects = default_test, effects
        self.objective, self.converged = record.objective, record.converged
        self.bandwidth, self.rank = record.kernel.bandwidth, record.kernel.rank
        self.endogenous = list(record.endogenous)
        tables.register_with_stargazer(KMDResults)

    def _fit(self, what: str) -> Fit:
        if self._state is None:
            raise NoDataError(what)
        return self._state

    @property
    def strength(self) -> pd.Series:
        """Each endogenous parameter's F given the others: near 1 with no signal, weak under 10."""
        return pd.Series(self._record.strength, dtype=float, name="strength")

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
            return weak_iv.weak_iv_test(
                self._fit("weak_iv_test"), value, DrawOptions.checked(n_boot, rng)
            )

    @known_keywords
    def weak_iv_conf_set(
        self, alpha: float = 0.05, *, n_boot: int = 999, rng: Any = 0
    ) -> ConfidenceSet:
        """The values of the one endogenous parameter that `weak_iv_test` does not reject."""
        fit, draws = self._fit("weak_iv_conf_set"), DrawOptions.checked(n_boot, rng)
        with reporting("Inverting the test"):
            return weak_iv.weak_iv_conf_set(fit, self._record, level(alpha), draws)

    def efficient(self) -> KMDResults:
        """The estimate after one step with estimated optimal instruments, with its own errors."""
        fit = self._fit("efficient")
        with reporting("Estimating optimal instruments"):
            record = efficient_record(fit, self._record)
        return KMDResults(self.model, record, fit, self._default_test)

    @known_keywords
    def objective_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """An interval for the population minimum of Q, valid only if the model is wrong."""
        return theory.objective_interval(
            self._fit("objective_conf_int"), self._record, self._critical(alpha)
        )

    @known_keywords
    def local_power(self, drift: Any, alpha: float = 0.05) -> float:
        """The limiting power of the paper's test when E[ρ | X] = ``drift`` / √n.

        ``drift`` is an (n,) or (n, q) array, an expression such as ``"3 * x**2"``, or
        a function of a data frame of the model's columns.
        """
        fit = self._fit("local_power")
        values = theory.drift_values(
            drift,
            fit.dataset.sample,
            self.model._rows,
            visible_names(sys._getframe(2)),
            len(self._record.outcomes),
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
        errors = errors.mask(means.isna().to_numpy())
        return Prediction(means, errors, self._critical)

    @property
    def fittedvalues(self) -> Any:
        """`predict` on the rows used; a residual function has none."""
        if self.model._specification.is_function:
            raise AttributeError("A residual function has no fitted values; see resid.")
        return self.predict()

    @property
    def resid(self) -> Any:
        """ρ at the estimate, unweighted, with controls and absorbed effects taken off."""
        dataset, params = self._fit("resid").dataset, by_name(self._record)
        if dataset.specification.is_function:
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
        return tables.by_equation(
            self._record, self.summary_frame(), whole_number(digits, "digits", 0)
        )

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
        model = self.model._of(without_rows(self.model._specification, self.nobs))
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
            source=source,
            frame=None
            if fit is None
            else storage.storable(self.model._frame, self.model._cluster_columns),
            record=record,
            default_test=self._default_test,
            effects=self._effects,
        )
        return self.model._loader, (state,)

    def __copy__(self) -> KMDResults:
        record = replace(self._record, use_t=self.use_t)
        return KMDResults(self.model, record, self._state, self._default_test, self._known_effects)

    def __deepcopy__(self, memo: Any) -> KMDResults:
        twin = self.__copy__()
        twin.model, twin._default_test = (
            copy.copy(self.model),
            copy.deepcopy(self._default_test, memo),
        )
        return twin

    @known_keywords
    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write to a path or binary file. ``remove_data`` affects only what is written."""
        files.write(self._without_data() if remove_data else self, fname)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> KMDResults:
        """Read a saved result. The file is a pickle and can run code: load only what you trust."""
        found = files.read(fname)
        if not isinstance(found, KMDResults):
            raise StorageError(f"The file holds a {type(found).__name__}, not kmdstats results.")
        return found
