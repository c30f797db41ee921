"""The structural function of a result: its values, slopes and residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kmdstats._utils.arrays import Array
from kmdstats.formula.link import outcome_scale
from kmdstats.options import known_keywords
from kmdstats.postestimation import curves, goodness_of_fit, prediction
from kmdstats.postestimation.margins import marginal_effects
from kmdstats.report import plots
from kmdstats.report.band import Band
from kmdstats.report.margins import MarginalEffects
from kmdstats.report.outcomes import Prediction, labelled
from kmdstats.results.coefficients import Coefficients

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Predictions(Coefficients):
    """The part of `KMDResults` that evaluates the fitted model."""

    def _labelled(self, values: Array, index: pd.Index) -> Any:
        return labelled(
            values, index, self._record.outcomes if self._fit.specification.is_system else None
        )

    @known_keywords
    def predict(self, exog: Any = None) -> Any:
        """Evaluate the fitted right side, with any absorbed effects.

        It is on the left side's scale, so for ``log(y)`` it predicts log y. With ``family=`` it is
        the mean exp(η), and with ``quantile=`` that quantile.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows; by default those of the fit.

        Returns
        -------
        Series or DataFrame
            A system has a column for each equation. A row with a missing value gives NaN.

        Raises
        ------
        DataError
            If a column is absent, or holds a level that the data never had.
        UnsupportedError
            For a residual function, and for a term that is a statistic of all rows.

        Examples
        --------
        >>> res.predict({"educ": [12, 16], "exper": [10, 10]}).round(2).tolist()
        [1.09, 1.43]
        """
        rows = prediction.rows_to_predict(self._fit, exog)
        means = rows.means(self._fit.params, prediction.absorbed_effects(self._fit))
        return self._labelled(means, rows.index)

    @known_keywords
    def get_prediction(self, exog: Any = None) -> Prediction:
        """Run `predict` with delta-method standard errors.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New rows; by default those of the fit.

        Returns
        -------
        Prediction
            With intervals for the fitted value, and not for a new outcome. Those of an
            exponential mean are the index's, exponentiated.

        Raises
        ------
        UnsupportedError
            With ``absorb=``, whose effects have no standard errors.

        Examples
        --------
        >>> res.get_prediction({"educ": [12], "exper": [10]}).conf_int().round(2).tolist()
        [[1.0, 1.17]]
        """
        rows = prediction.rows_to_predict(self._fit, exog)
        link = self._fit.specification.link
        index_errors = rows.standard_errors(self._record)
        index = rows.right_sides(self._fit.params, [])
        means, slopes, _ = outcome_scale(link, index)
        errors = np.where(np.isnan(means), np.nan, slopes * index_errors)
        return Prediction(
            self._labelled(means, rows.index),
            self._labelled(errors, rows.index),
            self._critical,
            Band(index, index_errors, link),
        )

    @property
    def fittedvalues(self) -> Any:
        """`predict` on the rows used; a residual function has none."""
        if self._fit.specification.is_function:
            raise AttributeError("A residual function has no fitted values; see resid.")
        return self.predict()

    @property
    def resid(self) -> Any:
        """ρ at the estimate, unweighted, with controls and absorbed effects taken off."""
        return self._labelled(goodness_of_fit.residuals(self._fit), self.model.data.row_labels)

    @known_keywords
    def plot_fit(self, variable: str, *, ax: Any = None, alpha: float = 0.05) -> Figure:
        """The data, the fitted curve and its pointwise band, with a panel for each equation.

        Other columns are held at their median or commonest level. With controls or absorbed
        effects the points are net of them, and so is a variable that enters as one linear term.
        For a system, ``ax`` is a sequence of axes.

        Parameters
        ----------
        variable : str
            A column on the right side.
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
            If ``variable`` is not on the right side.

        Examples
        --------
        >>> figure = res.plot_fit("educ")
        """
        fitted = curves.fitted_curves(self._fit, variable)
        return plots.plot_fit(fitted, self._critical(alpha), alpha, ax)

    @property
    def rsquared(self) -> float:
        """The R² of the structural residuals, which can be negative; for a system, the mean."""
        return goodness_of_fit.rsquared(self._fit)

    @property
    def rsquared_adj(self) -> float:
        """`rsquared` adjusted for the parameters and absorbed levels."""
        has_level = goodness_of_fit.has_constant(self._fit)
        return 1 - (1 - self.rsquared) * (self.nobs - has_level) / self.df_resid

    @known_keywords
    def get_margeff(
        self, variable: str | None = None, method: str = "dydx", at: Any = None
    ) -> MarginalEffects:
        """Average the effect of a column on the right side, through every term that uses it.

        A column with two values or with levels gets differences from its first level.

        Parameters
        ----------
        variable : str, optional
            A column of the data. By default each one gets its effects, and the summary says why
            any has none.
        method : {"dydx", "eyex", "eydx", "dyex"}
            The slope, the elasticity, or a semi-elasticity: an "e" takes the log of y or of x.
            Where the left side is ``log(y)``, "ey" is about y, and "dy" about its log.
        at : dict, DataFrame, "mean" or "median", optional
            Values to give columns, with a list for several points. Other columns keep each row's
            values, over which the effect is averaged with the sampling weights.

        Returns
        -------
        MarginalEffects
            With delta-method errors, which take the rows' covariates as given and count the noise
            of absorbed effects. An effect that the fit does not identify is NaN.

        Raises
        ------
        OptionError
            If ``variable`` is not on the right side.
        UnsupportedError
            If it enters a lag, an absorbed effect, a step function or the left side, for a
            residual function, and without the rows.

        Examples
        --------
        >>> res.get_margeff("educ", "dyex").margeff.round(2).tolist()
        [1.1]
        """
        return marginal_effects(self._fit, variable, method, at, self._distribution)
