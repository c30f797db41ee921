"""Whether the form of the controls may be what a specification test objects to."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from kmdstats.errors import IdentificationError, listing
from kmdstats.estimation.efficient.learned_estimate import joint_covariance, with_instruments
from kmdstats.fitting.estimators.learning import make_learner
from kmdstats.fitting.task import Task
from kmdstats.partialling.annihilator import Annihilator

#: The shield moves an estimate if it does so by this many standard errors of the estimate, and
#: by this many of the move itself.
MATERIAL, SIGNIFICANT = 0.5, 2.0


def control_form_note(task: Task) -> str:
    """What to tell the reader if the efficient estimator's shield moves the KMD estimate."""
    dataset, plain = task.dataset, task.tested
    if (
        not task.endogenous
        or not dataset.specification.controls.codes
        or dataset.specification.link
    ):
        return ""
    with suppress(IdentificationError):
        shield = make_learner(task, None if dataset.model.is_linear() else plain)[0].curves
        own = [Annihilator(shield)(plain.instruments @ mixing) for mixing in plain.mixing]
        shielded = with_instruments(
            plain.problem, plain.expansion, own, shield, plain.convergence
        ).solved()
        covariance, k = joint_covariance([plain, shielded], task.dependence), len(plain.bread)
        variance, other = np.split(np.abs(covariance.diagonal()), 2)
        move = shielded.expansion.params - plain.minimised().expansion.params
        least = np.maximum(
            MATERIAL**2 * variance,
            SIGNIFICANT**2 * (variance + other - 2 * covariance.diagonal(k)),
        )
        if (moved := (move**2 > least) & ~task.exogenous).any():
            return (
                "The form of the controls may be the cause: with curved functions of them removed "
                f"from the instruments, the KMD estimate of "
                f"{listing(np.array(plain.problem.model.names)[moved], 3)} moves by "
                f"{np.sqrt(move[moved] ** 2 / variance[moved]).max():.1f} standard errors. Add "
                "powers of the controls, or use estimator='efficient', which guards against this."
            )
    return ""
