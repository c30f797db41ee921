"""What an estimator hands to the record."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kmdstats.errors import KMDWarning
from kmdstats.estimation.estimate import Estimate
from kmdstats.inference.identification.strength import Strength
from kmdstats.kernels.space import KernelMap, Space
from kmdstats.record import KMD_TITLE, KernelRecord


class Caveat(NamedTuple):
    """A warning, which the summary repeats and exported tables name by its ``label``."""

    label: str
    message: str
    category: type[KMDWarning]

    @classmethod
    def headed(cls, heading: str, text: str, category: type[KMDWarning]) -> Caveat:
        return cls(heading.lower(), f"{heading}: {text}", category)


@dataclass(frozen=True)
class Solution:
    """An estimate, with how the summary describes it.

    ``strength`` has an entry for each endogenous parameter, and is None if the estimator takes
    all to be exogenous. ``details`` are rows of the summary. Only an estimator that minimises
    Q gives that ``objective`` and its ``kernel``.
    """

    label: str
    estimate: Estimate
    strength: dict[str, Strength] | None
    details: dict[str, str] = field(default_factory=dict)
    objective: float = np.nan
    kernel: KernelRecord | None = None
    caveats: list[Caveat] = field(default_factory=list)
    title: str = KMD_TITLE
    excluded_strength: dict[str, float] = field(default_factory=dict)


def kernel_record(
    space: Space, kernel_map: KernelMap, rank: int | None, trace_share: float, truncated: bool
) -> KernelRecord:
    used = [name for name, constant in zip(space.names, space.summary.constant) if not constant]
    label, bandwidth = kernel_map.kernel.label, kernel_map.bandwidth
    label += ", whitened" * (kernel_map.scaling.whitening is not None)
    return KernelRecord(label, bandwidth, used, rank, float(trace_share), truncated)
