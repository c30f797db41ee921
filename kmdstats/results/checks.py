"""What a result says about its model and its instruments."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kmdstats._utils.progress import reporting
from kmdstats._utils.validation import choice, level
from kmdstats.errors import IdentificationError, StorageError, UnsupportedError
from kmdstats.fitting.diagnostics.methods import with_rejection
from kmdstats.formula.exogeneity import Coverage
from kmdstats.formula.names import visible_names
from kmdstats.options import DrawOptions, known_keywords
from kmdstats.postestimation import curves
from kmdstats.postestimation.first_stages.diagnostics import first_stage
from kmdstats.postestimation.objective import kernel_view, objective_curves, objective_interval
from kmdstats.postestimation.power import local_power
from kmdstats.postestimation.specification_test import METHODS, choose_method, specification_test
from kmdstats.record import Record
from kmdstats.report import plots
from kmdstats.report.first_stage import FirstStage
from kmdstats.report.outcomes import HypothesisTest
from kmdstats.results.coefficients import Coefficients

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Checks(Coefficients):
    """The part of `KMDResults` that tests the model and judges the instruments."""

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
        """Each endogenous parameter's F given the others. It is near 1 with no signal."""
        return pd.Series(self._record.strength, dtype=float, name="strength")

    @property
    def effective_clusters(self) -> pd.Series:
        """For each parameter, how many equal clusters would give its variance the same precision.

        Without clusters each row counts as one. It is missing for a parameter that is held,
        and in a result of release 0.1.
        """
        counts = self._record.effective_clusters
        return self._series(np.full(len(self._record.names), np.nan) if counts is None else counts)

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
            is "corrected" up to 50,000 rows, and "spectral" above that, under two-way clusters
            and with Conley's errors.
        n_boot : int
        multiplier : {"mammen", "rademacher", "normal"}
            For the bootstrap, which "auto" picks when this is changed.
        statistic : {"V", "U"}
            "U" drops the diagonal, for the bootstrap and spectral tests.
        rng : int, Generator or None
            The fixed default makes a rerun give the same p-value.
        progress : bool, optional
            As for `KMD.fit`.

        Returns
        -------
        HypothesisTest
            A small p-value says that the model is wrong, or an instrument invalid.

        Raises
        ------
        UnsupportedError
            After a failed search, for options that the method would ignore, and for any but the
            spectral test under two-way clusters or Conley's errors.

        References
        ----------
        Li, Y., Lu, H. and Song, X. Kernel minimum distance estimation and testing with conditional
        moment restrictions: a unified framework. Unpublished.

        Examples
        --------
        >>> res.spec_test().pvalue > 0.05
        True
        """
        draws = DrawOptions.checked(n_boot, rng, multiplier)
        statistic = choice(statistic, "statistic", "VU")
        method = choice(method, "method", METHODS)
        is_default = (
            (n_boot, draws.multiplier, statistic) == (999, "mammen", "V")
            and type(rng) is int
            and not rng
        )
        stored = self._fit.default_test
        if is_default and stored and method in ("auto", stored.method):
            return stored
        chosen = choose_method(method, self._fit, draws.multiplier, statistic)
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
        if endogenous and not self._fit.estimator.uses_instruments:
            return (
                f"{self._record.estimator} ignores the instruments, and spec_test() tests the "
                "model that uses them."
            )
        return self._test_if_possible()

    def _tested_record(self, test: HypothesisTest | str | None = None) -> Record:
        """The record, with a note if the ``test`` rejects; by default it is the reported one."""
        pvalue = getattr(test or self._reported_test(), "pvalue", np.nan)
        return with_rejection(self._record, pvalue, self._fit.estimator.has_linear_instruments)

    @known_keywords
    def objective_conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """Give an interval for the population minimum of Q, which is valid only if the model is
        wrong.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        tuple of float
            The low and the high end, neither under zero.

        Raises
        ------
        UnsupportedError
            With the indicator kernel, after a failed search, and without the rows.

        References
        ----------
        Li, Y., Lu, H. and Song, X. Kernel minimum distance estimation and testing with conditional
        moment restrictions: a unified framework. Unpublished.

        Examples
        --------
        >>> low, high = res.objective_conf_int()
        >>> low <= res.objective <= high
        True
        """
        return objective_interval(self._fit, self._critical(alpha))

    @known_keywords
    def local_power(self, drift: Any, alpha: float = 0.05) -> float:
        """Give the limiting power of the paper's test when E[ρ | X] = ``drift`` / √n.

        Parameters
        ----------
        drift : str, array_like or callable
            An expression in the data's columns; an (n,) or (n, q) array; or a function of a data
            frame of the model's columns.
        alpha : float
            The level of the test.

        Returns
        -------
        float
            The probability of a rejection.

        Raises
        ------
        DataError
            If ``drift`` is missing or not finite in a row used.
        UnsupportedError
            If there is no test, and without the rows.

        References
        ----------
        Li, Y., Lu, H. and Song, X. Kernel minimum distance estimation and testing with conditional
        moment restrictions: a unified framework. Unpublished.

        Examples
        --------
        >>> round(res.local_power("3 * (motheduc > 9)"), 1)
        0.3
        """
        self._fit.require_task("local_power")
        frame = self.model._memory.frame
        caller = visible_names(sys._getframe(2))  # past the keyword check
        with reporting("Computing power"):
            return local_power(self._fit, drift, frame, caller, level(alpha))

    @known_keywords
    def plot_misfit(self, variable: str, *, ax: Any = None, alpha: float = 0.05) -> Figure:
        """Draw the smoothed residual along a conditioning variable.

        The pointwise band allows for estimation. Where it leaves zero, the model fails.

        Parameters
        ----------
        variable : str
            A conditioning variable.
        ax : Axes or sequence of Axes, optional
            One for each equation; by default a new figure is made.
        alpha : float
            One minus the coverage.

        Returns
        -------
        Figure
            The matplotlib figure.

        Raises
        ------
        OptionError
            If the model does not condition on ``variable``.

        Examples
        --------
        >>> figure = res.plot_misfit("motheduc")
        """
        misfit = curves.misfit_curves(self._fit, variable)
        return plots.plot_misfit(misfit, self._critical(alpha), alpha, ax)

    @known_keywords
    def plot_objective(self, param: str, *, ax: Any = None, values: Any = None) -> Figure:
        """Draw Q along one parameter, minimised over the others, with and without the diagonal of
        K.

        Parameters
        ----------
        param : str
            A parameter that is neither fixed nor a control.
        ax : Axes, optional
            Where to draw; by default a new figure is made.
        values : array_like, optional
            Where to evaluate Q; by default within the bounds, or five standard errors on each side.

        Returns
        -------
        Figure
            The matplotlib figure.

        Raises
        ------
        OptionError
            If Q does not vary in ``param``.

        Examples
        --------
        >>> figure = res.plot_objective("educ")
        """
        with reporting("Profiling"):
            profile = objective_curves(self._fit, param, values)
        return plots.plot_objective(*profile, ax)

    def first_stage(self) -> FirstStage:
        """Regress the endogenous regressors and the outcome on the instruments.

        The rows, controls, effects, weights and covariance are those of this fit. For an equation
        written with ``=``, the regressors are its endogenous data columns.

        Returns
        -------
        FirstStage
            The coefficients, the F statistics, what curvature adds, and a plot.

        Raises
        ------
        UnsupportedError
            Without an endogenous regressor, for a residual function, and without the rows.
        IdentificationError
            If no instrument is excluded from the model.

        References
        ----------
        Montiel Olea, J. L. and Pflueger, C. (2013). A robust test for weak instruments. Journal of
        Business and Economic Statistics 31.

        Sanderson, E. and Windmeijer, F. (2016). A weak instrument F-test in linear IV models with
        multiple endogenous variables. Journal of Econometrics 190.

        Kleibergen, F. and Paap, R. (2006). Generalized reduced rank tests using the singular value
        decomposition. Journal of Econometrics 133.

        Examples
        --------
        >>> print(round(res.first_stage().diagnostics.loc["educ", "effective_F"], 1))
        56.1
        """
        with reporting("Fitting first stages"):
            return first_stage(self._fit)
