"""The results of a fit, in statsmodels' interface."""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import IO, Any

import pandas as pd

from kmdstats._utils.progress import reporting
from kmdstats._utils.validation import whole_number
from kmdstats.errors import KMDError, StorageError
from kmdstats.fitting.estimators import ESTIMATORS
from kmdstats.fitting.fit import Fit, fit_task
from kmdstats.options import known_keywords
from kmdstats.postestimation import goodness_of_fit, prediction
from kmdstats.postestimation.comparison import compare
from kmdstats.postestimation.flexible import flexible_controls
from kmdstats.postestimation.objective import kernel_view
from kmdstats.postestimation.sensitivity import sensitivity
from kmdstats.report import tables
from kmdstats.report.comparison import Comparison
from kmdstats.report.render import Summary
from kmdstats.report.sensitivity import Sensitivity
from kmdstats.report.summary import summarise
from kmdstats.results.averages import Averages
from kmdstats.results.checks import Checks
from kmdstats.results.predictions import Predictions
from kmdstats.results.robust import Robust
from kmdstats.storage import files
from kmdstats.storage.format import pack, storable
from kmdstats.storage.privacy import without_rows


class KMDResults(Checks, Robust, Averages, Predictions):
    """What `KMD.fit` returns: estimates, tests, predictions and plots, labelled with pandas.

    Attributes
    ----------
    nobs, df_model, df_resid : int
        Rows used; free parameters other than intercepts; rows less the parameters
        and absorbed levels of the largest equation.
    converged : bool
    endogenous : list of str
        The regressors that the conditioning variables do not determine.

    Examples
    --------
    >>> print(res.nobs, res.endogenous, round(res.params["educ"], 3), round(res.bse["educ"], 3))
    428 ['educ'] 0.087 0.032
    """

    def __init__(self, model: Any, fit: Fit) -> None:
        super().__init__(model, fit)
        self.converged = fit.record.converged
        self.endogenous = list(fit.record.endogenous)
        tables.register_with_stargazer(KMDResults)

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

        Examples
        --------
        >>> print(round(res.efficient().params["educ"], 2))
        0.07
        """
        task = self._fit.require_task("efficient")
        with reporting("Estimating optimal instruments"):
            return self._sibling(fit_task(task, ESTIMATORS["efficient"]))

    def flexible_controls(self, variables: str | Sequence[str] | None = None) -> KMDResults:
        """Refit with those curves, steps and products of the controls that the data call for.

        A term is added while it predicts the outcome, an endogenous regressor or an instrument.
        No random numbers are drawn.

        Parameters
        ----------
        variables : str or sequence of str, optional
            The controls to take functions of; by default all.

        Returns
        -------
        KMDResults
            An ordinary result, whose `added_controls` lists the new terms.

        Raises
        ------
        UnsupportedError
            Without controls, after a failed search, and without the rows.
        OptionError
            If one of ``variables`` is no control.

        References
        ----------
        Belloni, A., Chernozhukov, V. and Hansen, C. (2014). Inference on treatment effects after
        selection among high-dimensional controls. Review of Economic Studies 81.

        Examples
        --------
        >>> wage = kmd("lwage ~ educ | fatheduc", mroz, controls="exper + age").fit()
        >>> print(round(wage.flexible_controls().params["educ"], 2))
        0.07
        """
        with reporting("Selecting controls"):
            fit = flexible_controls(self._fit, variables)
        assert fit.task is not None
        source = replace(self.model._memory, dataset=fit.task.dataset)
        wide = KMDResults(self.model._of(source), fit)
        wide.use_t = self.use_t
        return wide

    @property
    def added_controls(self) -> list[str]:
        """The terms that `flexible_controls` added. Added to ``controls=``, they give this fit."""
        return [":".join(term) for term in self._fit.specification.added_controls]

    def _sibling(self, fit: Fit) -> KMDResults:
        """Wrap another fit of the same model, with this result's ``use_t``."""
        sibling = KMDResults(self.model, fit)
        sibling.use_t = self.use_t
        return sibling

    def compare(self, estimators: Sequence[str] | None = None) -> Comparison:
        """Fit several estimators with this fit's options, and test their differences.

        The tests use the estimators' joint influence, so they hold under the fit's clusters or
        lags. Each fit's warnings are named under the table, and are not raised again.

        Parameters
        ----------
        estimators : sequence of str, optional
            Values of ``estimator=``; by default "ols", "2sls", "kmd" and "efficient".

        Returns
        -------
        Comparison
            The results and tests, a table for a paper, and why the estimates differ.

        Raises
        ------
        OptionError
            For an unknown estimator.
        UnsupportedError
            Without the rows.

        References
        ----------
        Hausman, J. A. (1978). Specification tests in econometrics. Econometrica 46.

        Hansen, L. P. (1982). Large sample properties of generalized method of moments estimators.
        Econometrica 50.

        Examples
        --------
        >>> print(round(res.compare().results["ols"].params["educ"], 3))
        0.109
        """
        with reporting("Comparing"):
            return compare(self._fit, estimators, self._sibling)

    @known_keywords
    def sensitivity(
        self, *, kernels: Sequence[Any] | None = None, bandwidths: Sequence[float] = (0.5, 1, 2)
    ) -> Sensitivity:
        """Refit KMD with other kernels and bandwidths.

        Parameters
        ----------
        kernels : sequence, optional
            Values of the model's ``kernel``, or "whitened" for the Gaussian kernel with
            ``standardize="whiten"``. The default is "gaussian", "whitened", "laplace", "matern"
            and "distance", or three similarities if all instruments are labels.
        bandwidths : sequence of float
            Multiples of the median bandwidth.

        Returns
        -------
        Sensitivity
            A table and a plot of the endogenous parameters, or of all if none is.

        Raises
        ------
        OptionError
            For an unknown kernel, or a multiple that is not positive.
        UnsupportedError
            Without the rows.

        Examples
        --------
        >>> res.sensitivity(kernels=["gaussian"]).table["estimate"].round(2).tolist()
        [0.1, 0.09, 0.08]
        """
        with reporting("Refitting"):
            return sensitivity(self._fit, kernels, bandwidths, self._sibling)

    @known_keywords
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Collect the estimates in a tidy data frame.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            A row for each parameter, with ``equation``, ``term``, ``estimate``, ``std_error``,
            ``statistic``, ``pvalue``, ``conf_low`` and ``conf_high``.

        Raises
        ------
        OptionError
            If ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> print(round(res.summary_frame().loc["educ", "statistic"], 2))
        2.69
        """
        columns = (self._errors, self._ratios, self._pvalues, self._intervals(alpha))
        return tables.tidy(self._record, *columns)

    @known_keywords
    def summary(self, alpha: float = 0.05, *, title: str | None = None) -> Summary:
        """Make the table for a reader. The first call runs the default specification test.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        title : str, optional
            In place of the estimator's.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Raises
        ------
        OptionError
            If ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> latex = res.summary(title="Wages").as_latex()
        """
        frame = self.summary_frame(alpha)
        return summarise(
            self._tested_record(), frame, self._reported_test(), self.use_t, alpha, title
        )

    @known_keywords
    def equation_table(self, digits: int = 3) -> Summary:
        """Tabulate a system, with an equation in each row and a term in each column.

        Parameters
        ----------
        digits : int
            The number of decimals.

        Returns
        -------
        Summary
            With ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.

        Raises
        ------
        OptionError
            If ``digits`` is no whole number.

        Examples
        --------
        >>> text = kmd("lwage + hours ~ educ | fatheduc", mroz).fit().equation_table().as_text()
        """
        return tables.by_equation(
            self._tested_record(), self.summary_frame(), whole_number(digits, "digits", 0)
        )

    def _repr_html_(self) -> str:
        test = self._fit.default_test or "Call summary() or spec_test() to run it."
        return summarise(
            self._tested_record(test), self.summary_frame(), test, self.use_t, 0.05, None
        ).as_html()

    def __repr__(self) -> str:
        return (
            f"<KMDResults: {len(self._record.names)} parameters, {self.nobs:,} rows; see summary()>"
        )

    def _twin(self, model: Any, **changes: Any) -> KMDResults:
        """Copy this result for ``model``, with ``changes`` to the fields of its fit."""
        twin = KMDResults(model, replace(self._fit, **changes))
        twin.use_t = self.use_t
        return twin

    def _without_data(self) -> KMDResults:
        """A copy without the rows. What needs them is computed first, and cached on the fit."""
        self._test_if_possible()
        prediction.effects_to_keep(self._fit)
        with suppress(KMDError):  # another estimator may work where KMD does not
            kernel_view(self._fit)
        with suppress(AttributeError):
            goodness_of_fit.rsquared(self._fit)
            goodness_of_fit.has_constant(self._fit)
        specification = without_rows(self._fit.specification, self.nobs)
        model = self.model._of(specification)
        return self._twin(model, specification=specification, task=None, split_task=None)

    def remove_data(self) -> None:
        """Drop the rows, after running the default specification test.

        The summary, that test, tests on parameters and prediction on new data remain.

        Examples
        --------
        >>> res.remove_data()
        >>> res.spec_test().pvalue > 0.05
        True
        """
        self.__dict__.update(vars(self._without_data()))

    def __reduce__(self) -> tuple[Any, ...]:
        fit = self._fit
        task = self._fit.task
        state = pack(
            source=fit.specification if task is None else task.for_saving(),
            frame=task and storable(self.model._memory.frame, task.cluster_columns),
            record=replace(fit.record, use_t=self.use_t),
            estimator=fit.estimator.name,
            default_test=fit.default_test,
            kernel_view=fit.kernel_view,
            rsquared=fit.rsquared,
            has_constant=fit.has_constant,
            effects=prediction.effects_to_keep(fit),
        )
        return self.model._loader, (state,)

    def __copy__(self) -> KMDResults:
        return self._twin(self.model)

    def __deepcopy__(self, memo: Any) -> KMDResults:
        test = copy.deepcopy(self._fit.default_test, memo)
        return self._twin(copy.copy(self.model), default_test=test)

    @known_keywords
    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write the results to a file, after checking that it will load.

        Parameters
        ----------
        fname : path or binary file
            Where to write.
        remove_data : bool
            Whether to leave the rows out of the file. These results keep theirs.

        Raises
        ------
        StorageError
            If a function of yours that the model uses cannot be pickled.

        Examples
        --------
        >>> res.save("wages.pickle")
        """
        files.write(self._without_data() if remove_data else self, fname)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> KMDResults:
        """Read saved results. The file is a pickle and can run code, so load only what you trust.

        Parameters
        ----------
        fname : path or binary file
            What `save` wrote, in this or an earlier release.

        Returns
        -------
        KMDResults
            The results as they were saved.

        Raises
        ------
        StorageError
            If the file is damaged, holds something else, or comes from a later release.

        Examples
        --------
        >>> res.save("wages.pickle")
        >>> KMDResults.load("wages.pickle").params.equals(res.params)
        True
        """
        loaded = files.read(fname)
        if not isinstance(loaded, KMDResults):
            raise StorageError(f"The file holds a {type(loaded).__name__}, not kmdstats results.")
        return loaded
