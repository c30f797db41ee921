"""What an estimator finds."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from kmdstats.estimation.estimate import Estimate
from kmdstats.inference.gains import Gain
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
class Steps:
    """The efficient estimator's way from the linear leave-out estimate to its last candidate.

    Attributes
    ----------
    linear : the estimate with a linear first stage; None if that does not identify the model
    linear_strength : its lowest strength; infinite if no regressor is endogenous
    curved : the estimate with a curved first stage, if the evidence favours one
    weighted : the estimate with variance weights too, if any are found
    keeps_weights : whether those gain enough to be part of the last candidate
    gain : of the last candidate over the linear estimate, with the test that they agree
    raises_error : whether the last candidate would report the larger standard error
    leaking : the instruments that give away the rows' own first-stage errors
    are_taken : whether the last candidate is reported, and not the linear estimate
    """

    linear: Estimate | None
    linear_strength: float
    curved: Estimate | None = None
    weighted: Estimate | None = None
    keeps_weights: bool = False
    gain: Gain = field(default_factory=Gain)
    raises_error: bool = False
    leaking: list[str] = field(default_factory=list)
    are_taken: bool = False


@dataclass(frozen=True)
class Solution:
    """An estimate, with what the summary and the diagnostics need to know of how it was found.

    Attributes
    ----------
    strength : of each endogenous parameter; empty if the estimator takes all to be exogenous
    details : rows of the summary
    objective, kernel : Q and its kernel, from an estimator that minimises it
    excludes_nothing : whether every instrument is also a regressor or a control
    loses_instruments : whether some were left out as collinear to five digits, but not exactly
    steps : what the efficient estimator tried
    """

    estimate: Estimate
    strength: dict[str, Strength] = field(default_factory=dict)
    details: dict[str, str] = field(default_factory=dict)
    objective: float = np.nan
    kernel: KernelRecord | None = None
    excluded: ExcludedInstruments = field(default_factory=ExcludedInstruments)
    excludes_nothing: bool = False
    loses_instruments: bool = False
    steps: Steps | None = None


def kernel_record(
    space: Space, kernel_map: KernelMap, rank: int | None, trace_share: float, truncated: bool
) -> KernelRecord:
    """The kernel as the summary describes it."""
    used = [name for name, constant in zip(space.names, space.summary.constant) if not constant]
    label = kernel_map.kernel.label
    if kernel_map.scaling.whitening is not None:
        label += ", whitened"
    return KernelRecord(label, kernel_map.bandwidth, used, rank, float(trace_share), truncated)
