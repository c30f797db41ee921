"""Estimates and tests on them, in statsmodels' interface. None of it needs the rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from kmdstats._utils.arrays import Array
from kmdstats._utils.validation import level
from kmdstats.errors import OptionError, UnsupportedError
from kmdstats.fitting.fit import Fit
from kmdstats.formula.restrictions import (
    linear_restrictions,
    parameter_position,
)
from kmdstats.options import known_keywords
from kmdstats.postestimation import contrasts
from kmdstats.record import Record


@property  # type: ignore[misc]
def no_likelihood(self: object) -> Any:
    """Absent: a conditional moment model has no likelihood."""
    raise AttributeError(
        "A conditional moment model has no likelihood; see objective and spec_test."
    )


@property  # type: ignore[misc]
def not_inherited(self: object) -> Any:
    """Absent: statsmodels uses it to set up a likelihood."""
    raise AttributeError(
        "This part of statsmodels' likelihood machinery does not apply. Build a new model to "
        "change it, and hold parameters with fixed=."
    )


class Coefficients(LikelihoodModelResults, ResultsWrapper):
    """The part of `KMDResults` that follows from the estimates and their covariance."""

    # Table packages recognise results by ResultsWrapper. The labels are applied here
    # directly, so its forwarding to an inner object is switched off.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__
    llf = llnull = aic = bic = no_likelihood
    initialize = not_inherited

    def __init__(self, model: Any, fit: Fit) -> None:
        self.model = model
        self._fit = fit
        record = fit.record
        self.nobs = record.sample.nobs
        self.df_model = record.sample.df_model
        self.df_resid = record.sample.df_resid
        self.df_resid_inference = record.sample.df_inference
        self.cov_type = record.cov_type
        self.use_t = record.use_t
        self.scale = 1.0

    @property
    def _record(self) -> Record:
        return self._fit.record

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._record.names, copy=True)

    @property
    def _errors(self) -> Array:
        record = self._record
        errors = np.sqrt(np.abs(record.covariance.diagonal()))
        return np.where([name in record.held for name in record.names], np.nan, errors)

    @property
    def _ratios(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):  # an exact fit has errors of zero
            return self._record.params / self._errors

    @property
    def _pvalues(self) -> Array:
        return 2 * self._distribution.sf(np.abs(self._ratios))

    def _intervals(self, alpha: float) -> Array:
        margins = np.outer(self._errors, [-1, 1]) * self._critical(alpha)
        return self._record.params[:, None] + margins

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
        return self._series(self._ratios)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`."""
        return self._series(self._pvalues)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov_params()

    @known_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give a Wald interval for each parameter.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        DataFrame
            The low and high ends in columns 0 and 1.

        Raises
        ------
        OptionError
            If ``alpha`` is not between 0 and 1.

        Examples
        --------
        >>> res.conf_int().loc["educ"].round(3).tolist()
        [0.023, 0.15]
        """
        return pd.DataFrame(self._intervals(alpha), index=self._record.names)

    def _covariance(self, cov_p: Any) -> Array:
        names = self._record.names
        if isinstance(cov_p, pd.DataFrame) and set(cov_p.index) == set(cov_p.columns) == set(names):
            cov_p = cov_p.loc[names, names]
        covariance = self._record.covariance if cov_p is None else np.asarray(cov_p, dtype=float)
        if covariance.shape != self._record.covariance.shape:
            raise OptionError(f"cov_p must have shape {self._record.covariance.shape}.")
        return covariance

    @known_keywords
    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: Any = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """Give the covariance V of the estimates, a block of it, or that of linear combinations.

        Parameters
        ----------
        r_matrix, other : str or array_like, optional
            Combinations R and S as for `t_test`. The result is RVS′, with S = R by default.
        column : str, int or sequence, optional
            The names or positions of a block.
        scale : None
            Accepted for statsmodels' sake; it must stay None.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.

        Returns
        -------
        DataFrame, ndarray or float
            A data frame for the whole or a block, and a number for one ``column``.

        Raises
        ------
        OptionError
            If ``column`` is unknown, or comes with ``r_matrix``.

        Examples
        --------
        >>> print(round(res.cov_params(column="educ") ** 0.5, 4))
        0.0322
        """
        names = self._record.names
        covariance = self._covariance(cov_p)
        if scale is not None or (column is not None and r_matrix is not None):
            raise OptionError("cov_params takes column or r_matrix, not both, and no scale.")
        if other is not None and r_matrix is None:
            raise OptionError("cov_params takes other only together with r_matrix.")
        if r_matrix is not None:
            left = linear_restrictions(r_matrix, names)[0]
            right = left if other is None else linear_restrictions(other, names)[0]
            return contrasts.transformed_covariance(left, covariance, right)
        frame = pd.DataFrame(covariance, index=names, columns=names, copy=True)
        if column is None:
            return frame
        listed = column if np.ndim(column) else [column]
        rows = [parameter_position(c, names) if isinstance(c, str) else c for c in listed]
        if not all(row in range(-len(names), len(names)) for row in rows):
            raise OptionError(f"column must hold names, or positions under {len(names)}.")
        return frame.iloc[rows, rows] if np.ndim(column) else covariance[rows[0], rows[0]]

    def _resolve_use_t(self, use_t: bool | None) -> bool:
        return self.use_t if use_t is None else use_t

    @known_keywords
    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test each linear restriction on its own.

        Parameters
        ----------
        r_matrix : str, array_like, tuple or dict
            Restrictions as text, with commas between them; a matrix with a column for each
            parameter; a pair of such a matrix and its null values; or null values by name.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_t : bool, optional
            Whether to use the t distribution; by default as the fit does.

        Returns
        -------
        ContrastResults
            statsmodels' object, with ``effect``, ``sd``, ``pvalue`` and ``conf_int()``.

        Raises
        ------
        FormulaError
            If a restriction cannot be read, or names no parameter.

        Examples
        --------
        >>> print(res.t_test("educ = 0.1").pvalue.round(2))
        0.68
        """
        record = self._record
        matrix, null = linear_restrictions(r_matrix, record.names)
        covariance = contrasts.contrast_covariance(matrix, self._covariance(cov_p))
        return contrasts.t_contrast(
            record, matrix @ record.params, null, covariance, self._resolve_use_t(use_t)
        )

    @known_keywords
    def wald_test(
        self, r_matrix: Any, cov_p: Any = None, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear restrictions jointly.

        Parameters
        ----------
        r_matrix : str, array_like, tuple or dict
            Restrictions as text, with commas between them; a matrix with a column for each
            parameter; a pair of such a matrix and its null values; or null values by name.
        cov_p : array_like, optional
            A covariance to use in place of the fit's.
        use_f : bool, optional
            Whether to use the F distribution and not χ²; by default if the fit uses t.
        scalar : bool
            Accepted for statsmodels' sake; the results are always scalars.

        Returns
        -------
        ContrastResults
            statsmodels' object, with ``statistic`` and ``pvalue``.

        Raises
        ------
        FormulaError
            If a restriction cannot be read, or names no parameter.

        Examples
        --------
        >>> print(res.wald_test("educ = 0.1, exper = 0").pvalue.round(4))
        0.0005
        """
        return contrasts.linear_wald(
            self._record, r_matrix, self._covariance(cov_p), self._resolve_use_t(use_f)
        )

    @known_keywords
    def f_test(self, r_matrix: Any, cov_p: Any = None) -> ContrastResults:
        """Run `wald_test` with the F distribution.

        Parameters
        ----------
        r_matrix, cov_p
            As for `wald_test`.

        Returns
        -------
        ContrastResults
            statsmodels' object, with ``statistic`` and ``pvalue``.

        Raises
        ------
        FormulaError
            If a restriction cannot be read, or names no parameter.

        Examples
        --------
        >>> print(res.f_test("educ = 0, exper = 0").df_num)
        2
        """
        return self.wald_test(r_matrix, cov_p, use_f=True)

    @known_keywords
    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test that all the coefficients of each term are zero.

        Parameters
        ----------
        skip_single : bool
            Whether to leave out terms with one coefficient.
        extra_constraints : sequence of (str, restrictions), optional
            More tests, each with its label.
        combine_terms : sequence of str, optional
            Each text adds a test of all the terms whose name contains it.
        scalar : bool
            Accepted for statsmodels' sake.

        Returns
        -------
        WaldTestResults
            statsmodels' object, whose ``table`` has a row for each test.

        Raises
        ------
        OptionError
            If a text of ``combine_terms`` is in no term.

        Examples
        --------
        >>> list(res.wald_test_terms().table.index)
        ['Intercept', 'educ', 'exper']
        """
        return contrasts.term_tests(
            self._fit,
            self.use_t,
            skip_single,
            extra_constraints or (),
            combine_terms or (),
        )

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        raise UnsupportedError("t_test_pairwise is not available. Pass the differences to t_test.")

    @known_keywords
    def delta_method(self, expr: Any) -> ContrastResults:
        """Estimate functions of the parameters, with standard errors by the delta method.

        Parameters
        ----------
        expr : str or callable
            An expression in the parameters' names, with commas between several and ``Q("…")``
            around an odd name; or a function of the `params` Series.

        Returns
        -------
        ContrastResults
            statsmodels' object, with ``effect``, ``sd``, ``pvalue`` and ``conf_int()``.

        Raises
        ------
        FormulaError
            If the expression cannot be read, or is not finite at the estimates.

        Examples
        --------
        >>> res.delta_method("exp(4 * educ) - 1").effect.round(2).tolist()
        [0.41]
        """
        value, covariance, labels = contrasts.linearised(self._record, expr)
        return contrasts.t_contrast(self._record, value, 0 * value, covariance, self.use_t, labels)

    @known_keywords
    def wald_test_nonlinear(self, expr: Any) -> ContrastResults:
        """Test jointly that functions of the parameters are zero.

        Parameters
        ----------
        expr : str or callable
            As for `delta_method`; an equation such as ``"a * b = 1"`` works too.

        Returns
        -------
        ContrastResults
            statsmodels' object, with ``statistic`` and ``pvalue``.

        Raises
        ------
        FormulaError
            If the expression cannot be read, or is not finite at the estimates.

        Examples
        --------
        >>> print(res.wald_test_nonlinear("educ / exper = 5").pvalue.round(1))
        0.8
        """
        value, covariance, _ = contrasts.linearised(self._record, expr)
        return contrasts.wald_contrast(self._record, value, covariance, self.use_t)
