"""Every covariance type, each written once against an estimate's scores and bread."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from kmdstats.estimation.dependence.base import Dependence, Independent, RowLookup
from kmdstats.estimation.dependence.clustered import Clustered
from kmdstats.estimation.dependence.serial import DriscollKraay, Serial
from kmdstats.estimation.estimate import Estimate
from kmdstats.inference.covariances.jackknife import jackknife_influence
from kmdstats.inference.covariances.misspecified import misspecified_influence
from kmdstats.inference.covariances.sandwich import Influence, plain_influence


@dataclass(frozen=True)
class CovarianceType:
    """A value of ``cov_type``.

    Attributes
    ----------
    influence : how an estimate's scores are made, such as with or without leverage
    dependence : reads ``cov_kwds`` and the rows, and says how the scores are summed
    description : a phrase for the manual
    keys : what ``cov_kwds`` may hold
    required : the keys that it must hold
    corrects : the default of ``use_correction``; for None, whether ``groups`` is given
    is_jackknife : whether the scores allow for leverage
    allows_wrong_model : whether it holds if the model does not, which needs a fixed kernel
    """

    influence: Callable[[Estimate, Dependence], Influence]
    dependence: Callable[[RowLookup, Mapping[str, Any]], Dependence]
    description: str
    keys: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    corrects: bool | None = None
    is_jackknife: bool = False
    allows_wrong_model: bool = False


def _as_stated(rows: RowLookup, keywords: Mapping[str, Any]) -> Dependence:
    """Clusters or lags if ``cov_kwds`` gives either, and otherwise independent rows."""
    if keywords.get("groups") is not None:
        return Clustered.of(rows, keywords)
    if keywords.get("maxlags") is not None:
        return Serial.of(rows, keywords)
    return Independent.of(rows, keywords)


COVARIANCES = {
    "HC0": CovarianceType(plain_influence, Independent.of, "White's, for independent rows"),
    "HC1": CovarianceType(
        plain_influence, Independent.of, "the same, times n / (n − k)", corrects=True
    ),
    "HC3": CovarianceType(
        jackknife_influence, Independent.of, "the jackknife over rows", is_jackknife=True
    ),
    "cluster": CovarianceType(
        plain_influence,
        Clustered.of,
        "for one-way or two-way clusters",
        keys=("groups", "use_correction"),
        required=("groups",),
    ),
    "cluster-crv3": CovarianceType(
        jackknife_influence,
        Clustered.of,
        "the jackknife over one-way clusters",
        keys=("groups",),
        required=("groups",),
        corrects=False,
        is_jackknife=True,
    ),
    "HAC": CovarianceType(
        plain_influence,
        Serial.of,
        "Newey and West's, within each unit",
        keys=("maxlags", "use_correction"),
    ),
    "hac-groupsum": CovarianceType(
        plain_influence,
        DriscollKraay.of,
        "Driscoll and Kraay's, across units",
        keys=("maxlags", "use_correction"),
        corrects=True,
    ),
    "misspecified": CovarianceType(
        misspecified_influence,
        _as_stated,
        "for a model that is only an approximation",
        keys=("groups", "maxlags", "use_correction"),
        allows_wrong_model=True,
    ),
}
