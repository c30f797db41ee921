"""Every covariance type, each written once against an estimate's scores and bread."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from kmdstats._utils.arrays import Array
from kmdstats.errors import OptionError
from kmdstats.estimation.dependence.base import Dependence, Independent, RowLookup
from kmdstats.estimation.dependence.clustered import Clustered
from kmdstats.estimation.dependence.serial import DriscollKraay, Serial
from kmdstats.estimation.dependence.spatial import Spatial
from kmdstats.estimation.estimate import Estimate
from kmdstats.inference.covariances.classical import classical_meat
from kmdstats.inference.covariances.jackknife import jackknife_influence, leverage_influence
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
    pooled_meat : the scores' covariance, if it comes from one error variance and not row by row
    """

    influence: Callable[[Estimate, Dependence], Influence]
    dependence: Callable[[RowLookup, Mapping[str, Any]], Dependence]
    description: str
    keys: tuple[str, ...] = ()
    required: tuple[str, ...] = ()
    corrects: bool | None = None
    is_jackknife: bool = False
    allows_wrong_model: bool = False
    pooled_meat: Callable[[Estimate], Array] | None = None


def _as_stated(rows: RowLookup, keywords: Mapping[str, Any]) -> Dependence:
    """Clusters or lags if ``cov_kwds`` gives either, and otherwise independent rows."""
    if keywords.get("groups") is not None:
        if keywords.get("maxlags") is not None:
            raise OptionError("cov_kwds takes 'groups' or 'maxlags', not both.")
        return Clustered.of(rows, keywords)
    if keywords.get("maxlags") is not None:
        return Serial.of(rows, keywords)
    return Independent.of(rows, keywords)


COVARIANCES = {
    "HC0": CovarianceType(plain_influence, Independent.of, "White's, for independent rows"),
    "HC1": CovarianceType(
        plain_influence, Independent.of, "the same, times n / (n − k)", corrects=True
    ),
    "HC2": CovarianceType(
        leverage_influence,
        Independent.of,
        "White's, with each squared residual over one minus its leverage",
        is_jackknife=True,
    ),
    "HC3": CovarianceType(
        jackknife_influence, Independent.of, "the jackknife over rows", is_jackknife=True
    ),
    "nonrobust": CovarianceType(
        plain_influence,
        Independent.of,
        "the classical one, for independent rows with one error variance",
        keys=("use_correction",),
        corrects=True,
        pooled_meat=classical_meat,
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
    "hac-panel": CovarianceType(
        plain_influence,
        Serial.of_panel,
        "the same, with the units given as in statsmodels",
        keys=("maxlags", "groups", "time", "use_correction"),
        required=("maxlags",),
        corrects=True,
    ),
    "hac-groupsum": CovarianceType(
        plain_influence,
        DriscollKraay.of,
        "Driscoll and Kraay's, across units",
        keys=("maxlags", "use_correction"),
        corrects=True,
    ),
    "conley": CovarianceType(
        plain_influence,
        Spatial.of,
        "Conley's, for rows within a distance of each other",
        keys=("coordinates", "cutoff", "kernel", "distance", "maxlags", "use_correction"),
        required=("coordinates", "cutoff"),
    ),
    "misspecified": CovarianceType(
        misspecified_influence,
        _as_stated,
        "for a model that is only an approximation",
        keys=("groups", "maxlags", "use_correction"),
        allows_wrong_model=True,
    ),
}
