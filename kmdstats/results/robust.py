"""Tests and intervals that hold with weak instruments, or with few clusters."""

from __future__ import annotations

from typing import Any

from kmdstats._utils.progress import reporting
from kmdstats._utils.validation import choice, level
from kmdstats.options import DrawOptions, known_keywords
from kmdstats.postestimation import weak_iv, weak_iv_set, wild
from kmdstats.report.outcomes import ConfidenceSet, HypothesisTest
from kmdstats.results.coefficients import Coefficients


def _method(method: Any, n_boot: Any, rng: Any) -> str:
    """The checked ``method``. Asking for other draws than the default ones asks for draws."""
    method = choice(method, "method", ["auto", "analytic", "bootstrap"])
    is_default = n_boot == 999 and type(rng) is int and not rng
    return "bootstrap" if method == "auto" and not is_default else method


class Robust(Coefficients):
    """The part of `KMDResults` that does not rely on the estimate being normal."""

    @known_keywords
    def weak_iv_test(
        self, value: Any, *, method: str = "auto", n_boot: int = 999, rng: Any = 0
    ) -> HypothesisTest:
        """Test endogenous parameters at ``value``, whatever the instruments' strength.

        An estimator with linear instruments gets Anderson and Rubin's test, and any other its
        kernel form.

        Parameters
        ----------
        value : float, sequence or dict
            A number for each endogenous parameter in the order of `strength`, or a dict with
            some of them. The test then holds whatever the values of the others.
        method : {"auto", "analytic", "bootstrap"}
            "analytic" is the Wald test of the instruments in the reduced form of the residuals,
            under the fit's covariance type. "auto" takes it for an estimator with linear
            instruments, unless few clusters or rows carry them, another endogenous parameter is
            left free, the model is not linear, or ``n_boot`` or ``rng`` is changed.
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
            Without an endogenous parameter or the rows, and for an analytic test that is undefined.

        References
        ----------
        Anderson, T. W. and Rubin, H. (1949). Estimation of the parameters of a single equation in a
        complete system of stochastic equations. Annals of Mathematical Statistics 20.

        Examples
        --------
        >>> res.weak_iv_test({"educ": 0.3}).pvalue < 0.05
        True
        """
        draws = DrawOptions.checked(n_boot, rng)
        with reporting("Testing"):
            return weak_iv.weak_iv_test(self._fit, value, _method(method, n_boot, rng), draws)

    @known_keywords
    def weak_iv_conf_set(
        self,
        alpha: float = 0.05,
        *,
        param: str | None = None,
        method: str = "auto",
        n_boot: int = 999,
        rng: Any = 0,
    ) -> ConfidenceSet:
        """The values of one parameter that `weak_iv_test` does not reject.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        param : str, optional
            The parameter, which must be named if several are endogenous.
        method, n_boot, rng
            As for `weak_iv_test`.

        Returns
        -------
        ConfidenceSet
            It may be unbounded, split or empty, and its ``note`` says if that depends on the draws.

        Raises
        ------
        UnsupportedError
            As for `weak_iv_test`.

        Examples
        --------
        >>> 0.08 in res.weak_iv_conf_set()
        True
        """
        draws = DrawOptions.checked(n_boot, rng)
        method = _method(method, n_boot, rng)
        with reporting("Inverting the test"):
            return weak_iv_set.weak_iv_conf_set(self._fit, param, level(alpha), method, draws)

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
            Under two-way clusters, HAC, Conley's errors or ``"misspecified"``; without the rows.

        References
        ----------
        Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2008). Bootstrap-based improvements for
        inference with clustered errors. Review of Economics and Statistics 90.

        Examples
        --------
        >>> res.wild_test("educ = 0").pvalue < 0.05
        True
        """
        with reporting("Testing"):
            return wild.wild_test(self._fit, r_matrix, DrawOptions.checked(n_boot, rng))

    @known_keywords
    def wild_conf_int(
        self, param: str, alpha: float = 0.05, *, n_boot: int = 9_999, rng: Any = 0
    ) -> tuple[float, float]:
        """Give the interval of the values that `wild_test` does not reject.

        Parameters
        ----------
        param : str
            The coefficient.
        alpha : float
            One minus the coverage.
        n_boot, rng
            As for `wild_test`.

        Returns
        -------
        tuple of float
            The low and the high end, which with very few clusters may be infinite.

        Raises
        ------
        UnsupportedError
            As for `wild_test`.

        Examples
        --------
        >>> low, high = res.wild_conf_int("educ")
        >>> print(round(low, 2), round(high, 2))
        0.02 0.15
        """
        with reporting("Inverting the test"):
            return wild.wild_conf_int(
                self._fit, param, level(alpha), DrawOptions.checked(n_boot, rng)
            )

    @known_keywords
    def tf_conf_int(self, param: str | None = None) -> tuple[float, float]:
        """Give the 95% tF interval, which widens that of 2SLS as the first-stage F falls.

        Parameters
        ----------
        param : str, optional
            The endogenous regressor, of which there must be one.

        Returns
        -------
        tuple of float
            The low and the high end. They are infinite if the F is under 3.84.

        Raises
        ------
        UnsupportedError
            Unless the model is linear with one instrument, and the estimate is that of 2SLS.

        References
        ----------
        Lee, D. S., McCrary, J., Moreira, M. J. and Porter, J. (2022). Valid t-ratio inference for
        IV. American Economic Review 112.

        Examples
        --------
        >>> low, high = kmd("lwage ~ educ | fatheduc", mroz).fit(estimator="2sls").tf_conf_int()
        """
        return weak_iv_set.tf_conf_int(self._fit, param)
