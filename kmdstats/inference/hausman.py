"""The directions in which Hausman's (1978) comparison of two estimates has something to test."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array, column_norms
from kmdstats.estimation.estimate import Estimate

#: Row weights that differ by less than this share of their length are the same up to rounding.
SAME_WEIGHTS = 1e-5


def _row_weights(estimate: Estimate, names: list[str]) -> Array:
    """The (n q, k) weights a with which the errors of the parameters ``names`` are a′ρ."""
    rows = [estimate.problem.model.names.index(name) for name in names]
    to_params = (estimate.expansion.to_params @ estimate.bread)[rows]
    pairs = zip(estimate.mixing, estimate.problem.equation_roots)
    return np.vstack(
        [estimate.instruments @ (root * mixing @ to_params.T) for mixing, root in pairs]
    )


def distinct_directions(first: Estimate, second: Estimate, names: list[str]) -> Array:
    """The (k, r) combinations of ``names`` in which two estimates weight the rows differently.

    Those that differ most come first, and r is the test's degrees of freedom. It is less than k
    where a combination of regressors is exogenous, as schooling plus experience is given age.
    """
    one = _row_weights(first, names)
    other = _row_weights(second, names)
    lengths = column_norms(one)
    whitening = np.linalg.pinv(np.linalg.qr(one / lengths, mode="r")) / lengths[:, None]
    _, gaps, directions = np.linalg.svd(np.linalg.qr((one - other) @ whitening, mode="r"))
    return whitening @ directions[gaps > SAME_WEIGHTS].T
