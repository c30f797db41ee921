"""Every covariance type, each written once against an estimate's scores and bread."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from kmdstats.estimation.dependence import Dependence
from kmdstats.estimation.estimate import Estimate
from kmdstats.inference.covariances.misspecified import misspecified_influence
from kmdstats.inference.covariances.sandwich import Influence, plain_influence


@dataclass(frozen=True)
class CovarianceType:
    """A value of ``cov_type``.

    It takes ``keys`` in ``cov_kwds`` and cannot do without ``required``. ``corrects`` asks for
    the small-sample factor even without clusters, and ``fixed_kernel`` for a kernel that is
    not itself estimated.
    """

    influence: Callable[[Estimate, Dependence], Influence]
    keys: tuple[str, ...] = ()
    required: str | None = None
    corrects: bool = False
    fixed_kernel: bool = False


COVARIANCES = {
    "HC0": CovarianceType(plain_influence),
    "HC1": CovarianceType(plain_influence, corrects=True),
    "cluster": CovarianceType(plain_influence, ("groups", "use_correction"), "groups"),
    "HAC": CovarianceType(plain_influence, ("maxlags", "use_correction"), "maxlags"),
    "misspecified": CovarianceType(
        misspecified_influence, ("groups", "maxlags", "use_correction"), fixed_kernel=True
    ),
}
