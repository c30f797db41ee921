"""The results of a fit, in statsmodels' interface."""

from __future__ import annotations

import copy
import os
import sys
from contextlib import suppress
from dataclasses import replace
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kmdstats.arrays import Array
from kmdstats.coefficients import Coefficients
from kmdstats.errors import IdentificationError, KMDError, StorageError, UnsupportedError
from kmdstats.fitting.fit import Fit, refit
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.names import visible_names
from kmdstats.options import DrawOptions, choice, known_keywords, level, whole_number
from kmdstats.postestimation import curves, prediction, weak_iv, wild
from kmdstats.postestimation.objective import kernel_view, objective_curves, objective_interval
from kmdstats.postestimation.power import local_power
from kmdstats.postestimation.specification_test import METHODS, choose_method, specification_test
from kmdstats.progress import reporting
from kmdstats.report import plots, tables
from kmdstats.report.outcomes import ConfidenceSet, HypothesisTest, Prediction, labelled
from kmdstats.report.render import Summary
from kmdstats.report.summary import summarise
from kmdstats.storage import files
from kmdstats.storage.format import pack, storable
from kmdstats.storage.privacy import without_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class KMDResults(Coefficients):
    """What `KMD.fit` returns: estimates, tests, predictions and plots, labelled with pandas.

    Attributes
    ----------
    nobs, df_model, df_resid : int
        Rows used; free parameters other than intercepts; rows less the parameters
        and absorbed levels of the largest equation.
    converged : bool
    endogenous : list of str
        The regressors that the conditioning variables do not determine.
    """

    def __init__(self, model: Any, fit: Fit) -> None:
        super().__init__(model, fit)
        self.converged, self.endogenous = fit.record.converged, list(fit.record.endogenous)
        tables.register_with_stargazer(KMDResults)

    @property
    def objective(self) -> float:
        """Q at the estimate."""
        return kernel_view(self._fit)[0]

    @property
    def bandwidth(self) -> float | None:
        """The bandwidth of the model's kernel, in its units; None for a kernel without one."""
        return kernel_view(self._fit)[1]

    @property
    def rank(self) -> int | None:
        """The rank of the Gram matrix of the model's kernel; None when it is exact."""
        return kernel_view(self._fit)[2]

    @property
    def strength(self) -> pd.Series:
        """Each endogenous parameter's F given the others: near 1 with no signal, weak under 10."""
        return pd.Series(self._record.strength, dtype=float, name="strength")

    @property
    def effective_clusters(self) -> pd.Series:
        """For each parameter, how many equal clusters would give its variance the same precision.

        Without clusters each row counts as one. It is missing for a parameter that is held,
        and in a result of release 0.1.
        """
        found = self._record.effective_clusters
        return self._series(np.full(len(self._record.names), np.nan) if found is None else found)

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
        method = choice(method, "method", METHODS)
        is_default = (
            (n_boot, draws.multiplier, statistic) == (999, "mammen", "V")
            and type(rng) is int
            and not rng
        )
        stored = self._fit.default_test
        if is_default and stored and method in ("auto", stored.method):
            return stored
        chosen = choose_method(method, self.nobs, draws.multiplier, statistic)
        with reporting("Testing", progress):
            test = specification_test(self._fit, chosen, draws, statistic)
        if is_default and method == "auto":
            self._fit.default_test = test
        return test

    def _test_if_possible(self) -> HypothesisTest | str:
        """The default specification test, or why there is none."""
        try:
            return self.spec_test()
        except (UnsupportedError, StorageError, IdentificationError) as refusal:
            return str(refusal)

    def _reported_test(self) -> HypothesisTest | str:
        """The test for a table, unless it is of another model than the one estimated."""
        endogenous = Coverage(self._fit.specification).endogenous_parameters()
        if self._record.estimator == "OLS" and endogenous:
            return "OLS ignores the instruments, and spec_test() tests the model that uses them."
        return self._test_if_possible()

    @known_keywords
    def weak_iv_test(self, value: Any, *, n_boot: int = 999, rng: Any = 0) -> HypothesisTest:
        """Test endogenous parameters at ``value``, whatever the instruments' strength.

        Parameters
        ----------
        value : float, sequence or dict
            A number for each endogenous parameter in the order of `strength`, or a dict with
            some of them. The test then holds whatever the values of the others.
        n_boot : int
            The number of draws.
        rng : int, Generator or None
            The fixed default makes a rerun give the same p-value.

        Returns
        -------
        HypothesisTest
            Its null hypothesis is that the model holds at ``value``.

        Raises
        ------
        UnsupportedError
            Without an endogenous parameter, under two-way clusters, and without the rows.
        """
        with reporting("Testing"):
            return weak_iv.weak_iv_test(self._fit, value, DrawOptions.checked(n_boot, rng))

    @known_keywords
    def weak_iv_conf_set(
        self, alpha: float = 0.05, *, param: str | None = None, n_boot: int = 999, rng: Any = 0
    ) -> ConfidenceSet:
        """The values of one parameter that `weak_iv_test` does not reject.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        param : str, optional
            The parameter, which must be named if several are endogenous.
        n_boot, rng
            As for `weak_iv_test`.

        Returns
        -------
        ConfidenceSet
            It may be unbounded, split or empty, and its ``note`` says if that depends on the draws.

        Raises
        ------
        UnsupportedError
            As for `weak_iv_test`.
        """
        with reporting("Inverting the test"):
            return weak_iv.weak_iv_conf_set(
                self._fit, param, level(alpha), DrawOptions.checked(n_boot, rng)
            )

    @known_keywords
    def wild_test(self, r_matrix: Any, *, n_boot: int = 9_999, rng: Any = 0) -> HypothesisTest:
        """The wild (cluster) bootstrap of one linear restriction, with the null imposed.

        It keeps its size with few or unequal clusters, and with rows of high leverage. The
        instruments are held fixed, so it is no remedy for weak ones.

        Parameters
        ----------
        r_matrix : str or array_like
            One restriction as for `t_test`, such as ``"x = 0"``.
        n_boot : int
            The number of draws.
        rng : int, Generator or None
            The fixed default makes a rerun give the same p-value.

        Returns
        -------
        HypothesisTest
            Its statistic is the absolute t ratio with HC1 or clustered errors.

        Raises
        ------
        UnsupportedError
            Under two-way clusters, HAC or ``"misspecified"``, and without the rows.
        """
        with reporting("Testing"):
            return wild.wild_test(self._fit, r_matrix, DrawOptions.checked(n_boot, rng))

    def efficient(self) -> KMDResults:
        """The fit with ``estimator="efficient"`` and all other options as they are.

        Returns
        -------
        KMDResults
            With its own standard errors, strength and warnings.

        Raises
        ------
        UnsupportedError
            With ``cov_type="misspecified"``, without the rows, and for a nonlinear model
            whose search failed or whose bounds the step would leave.
        """
        task = self._fit.require_task("efficient")
        with reporting("Estimating optimal instruments"):
            return KMDResults(self.model, refit(task, "efficient"))

    @known_keywords
    def objective_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """An interval for the population minimum of Q, valid only if the model is wrong."""
        return objective_interval(self._fit, self._critical(alpha))

    @known_keywords
    def local_power(self, drift: Any, alpha: float = 0.05) -> float:
        """The limiting power of the paper's test when E[ρ | X] = ``drift`` / √n.

        ``drift`` is an (n,) or (n, q) array, an expression such as ``"3 * x**2"``, or
        a function of a data frame of the model's columns.
        """
        self._fit.require_task("local_power")
        frame, caller = self.model._memory.frame, visible_names(sys._getframe(2))
        with reporting("Computing power"):
            return local_power(self._fit, drift, frame, caller, level(alpha))

    def _labelled(self, values: Array, index: pd.Index) -> Any:
        return labelled(
            values, index, self._record.outcomes if self._fit.specification.is_system else None
        )

    @known_keywords
    def predict(self, exog: Any = None) -> Any:
        """The right side on new data, or on the rows used; a column an equation for a system.

        This is on the left side's scale, so for ``log(y)`` it predicts log y. Rows
        with a missing value give NaN in place.
        """
        rows = prediction.rows_to_predict(self._fit, exog)
        means = rows.means(self._fit.params, prediction.absorbed_effects(self._fit))
        return self._labelled(means, rows.index)

    @known_keywords
    def get_prediction(self, exog: Any = None) -> Prediction:
        """`predict` with delta-method standard errors and intervals for the mean."""
        rows = prediction.rows_to_predict(self._fit, exog)
        errors, means = rows.standard_errors(self._record), rows.means(self._fit.params, [])
        errors[np.isnan(means)] = np.nan
        labelled_means, labelled_errors = (self._labelled(v, rows.index) for v in (means, errors))
        return Prediction(labelled_means, labelled_errors, self._critical)

    @property
    def fittedvalues(self) -> Any:
        """`predict` on the rows used; a residual function has none."""
        if self._fit.specification.is_function:
            raise AttributeError("A residual function has no fitted values; see resid.")
        return self.predict()

    @property
    def resid(self) -> Any:
        """ρ at the estimate, unweighted, with controls and absorbed effects taken off."""
        return self._labelled(prediction.residuals(self._fit), self.model.data.row_labels)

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
        return summarise(self._record, frame, self._reported_test(), self.use_t, alpha, title)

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
        found = curves.fitted_curves(self._fit, variable)
        return plots.plot_fit(found, self._critical(alpha), alpha, ax)

    @known_keywords
    def plot_misfit(self, variable: str, *, ax: Any = None, alpha: float = 0.05) -> Figure:
        """The smoothed residual along a conditioning variable.

        The pointwise band allows for estimation; where it leaves zero, the model fails.
        """
        found = curves.misfit_curves(self._fit, variable)
        return plots.plot_misfit(found, self._critical(alpha), alpha, ax)

    @known_keywords
    def plot_objective(self, param: str, *, ax: Any = None, values: Any = None) -> Figure:
        """The V and U objectives along ``param``, minimised over the other parameters.

        ``values`` defaults to the bounds, or five standard errors on each side.
        """
        with reporting("Profiling"):
            found = objective_curves(self._fit, param, values)
        return plots.plot_objective(*found, ax)

    def _repr_html_(self) -> str:
        test = self._fit.default_test or "Call summary() or spec_test() to run it."
        return summarise(self._record, self.summary_frame(), test, self.use_t, 0.05, None).as_html()

    def __repr__(self) -> str:
        return (
            f"<KMDResults: {len(self._record.names)} parameters, {self.nobs:,} rows; see summary()>"
        )

    def _twin(self, model: Any, **changes: Any) -> KMDResults:
        twin = KMDResults(model, replace(self._fit, **changes))
        twin.use_t = self.use_t
        return twin

    def _without_data(self) -> KMDResults:
        self._test_if_possible()
        prediction.absorbed_effects(self._fit)
        with suppress(KMDError):  # another estimator may work where KMD does not
            kernel_view(self._fit)
        specification = without_rows(self._fit.specification, self.nobs)
        return self._twin(self.model._of(specification), specification=specification, task=None)

    def remove_data(self) -> None:
        """Drop the rows, after running the default specification test.

        The summary, that test, tests on parameters and prediction on new data remain.
        """
        self.__dict__.update(vars(self._without_data()))

    def __reduce__(self) -> tuple[Any, ...]:
        fit, task = self._fit, self._fit.task
        state = pack(
            source=fit.specification if task is None else task.for_saving(),
            frame=task and storable(self.model._memory.frame, task.cluster_columns),
            record=replace(fit.record, use_t=self.use_t),
            estimator=fit.estimator,
            default_test=fit.default_test,
            kernel_view=fit.kernel_view,
            effects=prediction.absorbed_effects(fit),
        )
        return self.model._loader, (state,)

    def __copy__(self) -> KMDResults:
        return self._twin(self.model)

    def __deepcopy__(self, memo: Any) -> KMDResults:
        test = copy.deepcopy(self._fit.default_test, memo)
        return self._twin(copy.copy(self.model), default_test=test)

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
