"""What a result says about the effects that its estimate averages."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from kmdstats._utils.progress import reporting
from kmdstats._utils.validation import level
from kmdstats.formula.names import visible_names
from kmdstats.options import known_keywords
from kmdstats.postestimation.averages import direct_effect, groups, steps, treatment
from kmdstats.postestimation.columns import UserData
from kmdstats.report.compliers import Compliers
from kmdstats.report.decomposition import Decomposition
from kmdstats.report.direct_effect import DirectEffect
from kmdstats.report.treatment_weights import TreatmentWeights
from kmdstats.results.coefficients import Coefficients


class Averages(Coefficients):
    """The part of `KMDResults` that reads an estimate as a weighted average."""

    def _user_data(self, what: str, caller: Mapping[str, Any]) -> UserData:
        self._fit.require_task(what)
        return UserData(self.model._memory.frame, caller)

    def _decompose(
        self, by: Any, bins: int, param: Any, caller: Mapping[str, Any]
    ) -> Decomposition:
        data = self._user_data("decompose", caller)
        with reporting("Decomposing"):
            return groups.decompose(self._fit, data, by, bins, param, self._critical)

    def _steps(self) -> pd.DataFrame:
        return steps.steps_of(self._fit)

    @known_keywords
    def decompose(self, by: Any, bins: int = 5, param: str | None = None) -> Decomposition:
        """Write the estimate as a weighted average of its groups' own estimates.

        The weights add up to one. For counts, quantiles and nonlinear models, this is done at the
        linearisation.

        Parameters
        ----------
        by : str or array_like
            A column, an expression such as ``"diff(z)"``, or a value for each row. It should be
            an instrument or a covariate. ``"C(g)"`` gives each level of a numeric ``g`` a row.
        bins : int
            Numbers with more values than this are cut into that many quantile bins.
        param : str, optional
            The coefficient, which must be named if several are endogenous.

        Returns
        -------
        Decomposition
            A table, the test that the groups agree, and a plot.

        Raises
        ------
        OptionError
            For over 200 groups, or if ``param`` is unclear.
        UnsupportedError
            After a failed search, and without the rows.

        Examples
        --------
        >>> res.decompose("exper", bins=3).equality_test.pvalue > 0.05
        True
        """
        caller = visible_names(sys._getframe(2))  # past the keyword check
        return self._decompose(by, bins, param, caller)

    @known_keywords
    def treatment_weights(self, param: str | None = None) -> TreatmentWeights:
        """Give the weight that the estimate puts on each step of the treatment.

        A treatment with over 50 steps is cut into 20 ranges with equally many rows.

        Parameters
        ----------
        param : str, optional
            The treatment's coefficient, which must be named if several are endogenous.

        Returns
        -------
        TreatmentWeights
            The weights, which add up to one, their negative share, and a plot.

        Raises
        ------
        UnsupportedError
            For counts, quantiles and nonlinear models, for a treatment that is also part of
            another regressor, and without the rows.

        References
        ----------
        Angrist, J. D. and Imbens, G. W. (1995). Two-stage least squares estimation of average
        causal effects in models with variable treatment intensity. Journal of the American
        Statistical Association 90.

        Examples
        --------
        >>> print(res.treatment_weights().table.weight.idxmax())
        13.0
        """
        with reporting("Weighting"):
            return treatment.treatment_weights(self._fit, param, self._critical)

    @known_keywords
    def compliers(self, variables: str | Sequence[Any], param: str | None = None) -> Compliers:
        """Describe those whom the instrument moves, beside everyone.

        Parameters
        ----------
        variables : str or sequence
            Columns, expressions or arrays of characteristics that the instrument cannot affect.
            Labels get a row for each level.
        param : str, optional
            The treatment's coefficient, which must be named if several are endogenous.

        Returns
        -------
        Compliers
            The means, under the weights that this estimator gives to people's effects.

        Raises
        ------
        UnsupportedError
            As for `treatment_weights`.

        References
        ----------
        Abadie, A. (2003). Semiparametric instrumental variable estimation of treatment response
        models. Journal of Econometrics 113.

        Examples
        --------
        >>> print(res.compliers("age").table["mean"].round(1).item())
        42.0
        """
        data = self._user_data("compliers", visible_names(sys._getframe(2)))
        return treatment.compliers(self._fit, data, variables, param, self._distribution.sf)

    @known_keywords
    def plausibly_exogenous(
        self,
        bound: float | tuple[float, float],
        instrument: str | None = None,
        *,
        param: str | None = None,
        alpha: float = 0.05,
    ) -> DirectEffect:
        """Allow an instrument a bounded direct effect on the outcome.

        Parameters
        ----------
        bound : float or (float, float)
            The direct effect of one unit of the instrument lies within ± this, or within the pair.
        instrument : str, optional
            It must be named if several are excluded. The others are taken as valid.
        param : str, optional
            The coefficient, which must be named if several are endogenous.
        alpha : float
            One minus the coverage.

        Returns
        -------
        DirectEffect
            The interval, the smallest direct effect that overturns the result, and a plot.

        Raises
        ------
        UnsupportedError
            For OLS, counts, quantiles and nonlinear models, with labels as the only instruments,
            and without the rows.

        References
        ----------
        Conley, T. G., Hansen, C. B. and Rossi, P. E. (2012). Plausibly exogenous. Review of
        Economics and Statistics 94.

        Examples
        --------
        >>> res.plausibly_exogenous(0.005, "fatheduc").breakdown > 0
        True
        """
        critical = self._critical(alpha)
        return direct_effect.plausibly_exogenous(
            self._fit, bound, instrument, param, level(alpha), critical
        )
