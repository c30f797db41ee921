"""What the excluded instruments say alone, when covariates stand right of the bar with them."""

from __future__ import annotations

from kmdstats.errors import DataError, IdentificationError, WeakInstrumentWarning, listing
from kmdstats.estimation.efficient.learned_estimate import with_instruments
from kmdstats.estimation.estimate import Convergence
from kmdstats.fitting.caveats import Caveat
from kmdstats.fitting.estimators.learning import find_covariates, learned_strength, make_learner
from kmdstats.fitting.task import Task
from kmdstats.inference.strength import WEAK


def excluded_strength(task: Task) -> dict[str, float]:
    """The efficient estimator's strength, which takes the covariates as controls.

    It is empty without such covariates, and for a model that is not linear.
    """
    if not task.endogenous or not task.dataset.model.is_linear():
        return {}
    is_covariate, none = find_covariates(task.dataset)[0], dict.fromkeys(task.endogenous, 0.0)
    if (
        task.minimum.expansion.is_exact_fit
        or not (is_covariate & ~task.dataset.space.summary.constant).any()
    ):
        return {}
    if is_covariate.all():
        return none
    try:
        learner = make_learner(task, None)[0]
        expected, no_shield = learner.first_stages()[0], learner.expansion.basis[:, :0]
        estimate = with_instruments(
            learner.problem, learner.expansion, expected, no_shield, Convergence()
        )
    except IdentificationError:
        return none
    except DataError:  # more dummies than a first stage can be learned from
        return {}
    return learned_strength(estimate, learner)


def functional_form_caveats(strength: dict[str, float]) -> list[Caveat]:
    if not (weak := {name: value for name, value in strength.items() if value < WEAK}):
        return []
    message = (
        f"Weak excluded instruments: their own strength for {listing(weak, 3)} is under {WEAK:g} "
        f"(lowest {min(weak.values()):.1f}), so the estimate rests on functions of the covariates "
        "right of the bar, and on their entering the model exactly as written. Move the "
        "covariates to controls=."
    )
    return [(message, WeakInstrumentWarning)]
