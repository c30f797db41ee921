"""What an estimator hands to the record."""

from __future__ import annotations

from dataclasses import dataclass, field

from kmdstats.estimation.estimate import Estimate
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.record import KernelRecord


@dataclass(frozen=True)
class Solution:
    """An estimate, with how the summary describes it.

    ``strength`` has an entry for each endogenous parameter, and ``objective`` is Q.
    """

    label: str
    estimate: Estimate
    strength: dict[str, float]
    objective: float
    kernel: KernelRecord
    notes: list[str] = field(default_factory=list)


def kernel_record(
    space: Space, kernel_map: KernelMap, rank: int | None, trace_share: float, truncated: bool
) -> KernelRecord:
    used = [name for name, constant in zip(space.names, space.summary.constant) if not constant]
    label, bandwidth = kernel_map.kernel.label, kernel_map.bandwidth
    return KernelRecord(label, bandwidth, used, rank, float(trace_share), truncated)
