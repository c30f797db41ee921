"""What an estimator finds."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kmdstats.estimation.estimate import Estimate
from kmdstats.inference.identification.strength import Strength
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.record import KernelRecord


@dataclass(frozen=True)
class ExcludedInstruments:
    """What the excluded instruments say alone, when covariates stand right of the bar with them.

    ``strength`` is their F for each endogenous regressor, and ``error_ratios`` the standard error
    from them alone over the fit's. ``advice`` says what would help in this kind of model.
    """

    strength: dict[str, float] = field(default_factory=dict)
    error_ratios: dict[str, float] = field(default_factory=dict)
    advice: str = ""


@dataclass(frozen=True)
class Solution:
    """An estimate, with what the summary and the diagnostics need to know of how it was found.

    Attributes
    ----------
    strength : of each endogenous parameter; empty if the estimator takes all to be exogenous
    details : rows of the summary
    objective, kernel : Q and its kernel, from an estimator that minimises it
    has_nested_instruments : whether instrument dummies lie within clusters, so that the strength
        takes the rows as independent
    excludes_nothing : whether every instrument is also a regressor or a control
    curvature_pvalue : of the test that curved and linear instruments estimate the same
    """

    estimate: Estimate
    strength: dict[str, Strength] = field(default_factory=dict)
    details: dict[str, str] = field(default_factory=dict)
    objective: float = np.nan
    kernel: KernelRecord | None = None
    excluded: ExcludedInstruments = field(default_factory=ExcludedInstruments)
    has_nested_instruments: bool = False
    excludes_nothing: bool = False
    curvature_pvalue: float = np.nan


def kernel_record(
    space: Space, kernel_map: KernelMap, rank: int | None, trace_share: float, truncated: bool
) -> KernelRecord:
    """The kernel as the summary describes it."""
    used = [name for name, constant in zip(space.names, space.summary.constant) if not constant]
    label = kernel_map.kernel.label
    if kernel_map.scaling.whitening is not None:
        label += ", whitened"
    return KernelRecord(label, kernel_map.bandwidth, used, rank, float(trace_share), truncated)
