"""Every covariance type, each written once against an estimate's scores and bread."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from kmdstats.estimation.dependence.base import Dependence
from kmdstats.estimation.estimate import Estimate
from kmdstats.inference.covariances.jackknife import jackknife_influence
from kmdstats.inference.covariances.misspecified import misspecified_influence
from kmdstats.inference.covariances.sandwich import Influence, plain_influence


@dataclass(frozen=True)
class CovarianceType:
    """A value of ``cov_type``.

    It takes ``keys`` in ``cov_kwds`` and cannot do without ``required``. ``corrects`` is the
    default of ``use_correction``, which for None depends on whether there are clusters.
    ``chooses_lags`` sets ``maxlags`` if the user does not, ``pools_units`` lets all units of a
    period depend on each other, ``is_jackknife`` allows for leverage, and ``fixed_kernel``
    needs a kernel that is not itself estimated.
    """

    influence: Callable[[Estimate, Dependence], Influence]
    keys: tuple[str, ...] = ()
    required: str | None = None
    corrects: bool | None = None
    chooses_lags: bool = False
    pools_units: bool = False
    is_jackknife: bool = False
    fixed_kernel: bool = False


LAGS = ("maxlags", "use_correction")
COVARIANCES = {
    "HC0": CovarianceType(plain_influence),
    "HC1": CovarianceType(plain_influence, corrects=True),
    "HC3": CovarianceType(jackknife_influence, is_jackknife=True),
    "cluster": CovarianceType(plain_influence, ("groups", "use_correction"), "groups"),
    "cluster-crv3": CovarianceType(
        jackknife_influence, ("groups",), "groups", False, is_jackknife=True
    ),
    "HAC": CovarianceType(plain_influence, LAGS, chooses_lags=True),
    "hac-groupsum": CovarianceType(
        plain_influence, LAGS, None, True, chooses_lags=True, pools_units=True
    ),
    "misspecified": CovarianceType(misspecified_influence, ("groups", *LAGS), fixed_kernel=True),
}
