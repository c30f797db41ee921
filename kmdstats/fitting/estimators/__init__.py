"""Every estimator: an object that chooses instruments A for a task and solves A′ρ = 0."""

from kmdstats.fitting.estimators.base import Estimator
from kmdstats.fitting.estimators.efficient import Efficient
from kmdstats.fitting.estimators.gmm import Gmm
from kmdstats.fitting.estimators.k_class import Fuller, Liml
from kmdstats.fitting.estimators.kmd import KernelMinimumDistance
from kmdstats.fitting.estimators.ols import LeastSquares
from kmdstats.fitting.estimators.two_stage import TwoStage

#: The values of ``estimator=``, in the order of the columns of ``compare()``.
ESTIMATORS: dict[str, Estimator] = {
    each.name: each
    for each in (
        LeastSquares(),
        TwoStage(),
        KernelMinimumDistance(),
        Efficient(),
        Liml(),
        Fuller(),
        Gmm(),
    )
}
