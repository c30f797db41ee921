"""Independent multipliers of mean 0 and variance 1, for the wild bootstrap."""

from __future__ import annotations

import numpy as np

from kmdstats._utils.arrays import Array

MULTIPLIERS = ("mammen", "rademacher", "normal")
#: Mammen's (1993) two-point law takes 1 − φ with probability φ / √5, and otherwise φ.
GOLDEN_RATIO = (1 + np.sqrt(5)) / 2
#: From this many rows and draws, multipliers meet sparse products, which want whole rows together.
BY_ROW_SHAPE = (10_000, 32)


def are_by_row(n: int, draws: int) -> bool:
    """Whether (n, draws) multipliers are best stored row by row."""
    return n >= BY_ROW_SHAPE[0] and draws >= BY_ROW_SHAPE[1]


def _words(rng: np.random.Generator, n: int, draws: int, per_word: int) -> Array:
    """Random 64-bit words for each draw, enough for n numbers at ``per_word``."""
    return rng.integers(2**64, size=(draws, -(-n // per_word)), dtype=np.uint64)


def draw_signs(rng: np.random.Generator, n: int, draws: int) -> Array:
    """(draws, n) random signs, a byte each."""
    bits = np.unpackbits(_words(rng, n, draws, 64).view(np.uint8), axis=1, count=n)
    return 2 * bits.view(np.int8) - 1


def draw_multipliers(rng: np.random.Generator, kind: str, n: int, draws: int) -> Array:
    """(n, draws) multipliers. Drawing them in batches does not change the sequence."""
    if kind == "normal":
        return rng.standard_normal((draws, n)).T
    if kind == "rademacher":
        return draw_signs(rng, n, draws).T.astype(float, order="C" if are_by_row(n, draws) else "F")
    uniforms = _words(rng, n, draws, 4).view(np.uint16)[:, :n]
    values = (uniforms >= round(2**16 * GOLDEN_RATIO / np.sqrt(5))).astype(float)
    values *= np.sqrt(5)
    values += 1 - GOLDEN_RATIO
    return values.T
