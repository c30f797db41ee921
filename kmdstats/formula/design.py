"""Design matrices. patsy orders, codes and names the terms; the plan it makes is kept as data."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import patsy

from kmdstats.arrays import Array, side_by_side
from kmdstats.errors import DataError, FormulaError
from kmdstats.formula.factors import Factor

#: The codes of the factors that a term multiplies; the intercept is ().
Term: TypeAlias = tuple[str, ...]
MAX_COLUMNS = 5_000
MAX_ENTRIES = 500_000_000


@lru_cache(maxsize=1024)
def parse_terms(text: str) -> tuple[Term, ...]:
    """The terms of a patsy right-hand side, with its implied intercept."""
    try:
        description = patsy.ModelDesc.from_formula(text)
    except Exception as error:
        reason = getattr(error, "message", "it is not a valid sum of terms")
        raise FormulaError(f"Cannot read {text!r}: {reason}.") from None
    if description.lhs_termlist:
        raise FormulaError(
            f"{text!r} must be a sum of terms with no '~', such as 'age + C(region)'."
        )
    return tuple(tuple(f.code for f in term.factors) for term in description.rhs_termlist)


@dataclass(frozen=True)
class Block:
    """Columns of one term: the row-wise product of its factors, each through its contrast."""

    term: Term
    codes: Term
    contrasts: tuple[Array | None, ...]
    width: int


@dataclass(frozen=True)
class Design:
    """Named columns, as consecutive blocks."""

    names: tuple[str, ...] = ()
    blocks: tuple[Block, ...] = ()

    @property
    def column_terms(self) -> list[Term]:
        """The term of each column."""
        return [block.term for block in self.blocks for _ in range(block.width)]

    @property
    def codes(self) -> list[str]:
        return list(dict.fromkeys(code for block in self.blocks for code in block.codes))

    def matrix(self, values: Callable[[str], Array], n: int) -> Array:
        """The (n, columns) matrix, given each factor's ``values``."""
        parts = [np.empty((n, 0))]
        for block in self.blocks:
            pairs = zip(block.codes, block.contrasts)
            coded = [values(code) if C is None else C[values(code)] for code, C in pairs]
            parts.append(row_products(coded) if coded else np.ones((n, 1)))
        return side_by_side(parts)


def row_products(matrices: list[Array]) -> Array:
    """Every product of one column from each matrix, the first varying fastest as in patsy."""
    product = matrices[0]
    for matrix in matrices[1:]:
        product = (matrix[:, :, None] * product[:, None, :]).reshape(len(matrix), -1)
    return product


@dataclass(frozen=True)
class _Shape:
    """Stands in for a factor, so that patsy sees its type but never the data."""

    code: str
    levels: tuple[Any, ...] | None
    labels: str  # 1, 1.0 and True are equal but give different column names
    width: int
    contrast: Any
    origin = None

    def name(self) -> str:
        return self.code

    def memorize_passes_needed(self, state: Any, environment: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        if self.levels is None:
            return np.zeros((1, self.width))
        return patsy.builtins.C(list(self.levels[:1]), self.contrast, list(self.levels))

    def __hash__(self) -> int:
        return hash((self.code, self.labels, self.width))


@lru_cache(maxsize=256)
def _plan(terms: tuple[tuple[_Shape, ...], ...]) -> Design:
    try:
        listed = [patsy.Term(list(term)) for term in terms]
        environment = patsy.EvalEnvironment([{}])
        (info,) = patsy.design_matrix_builders([listed], lambda: iter([{}]), environment)
    except (patsy.PatsyError, AttributeError, TypeError, ValueError) as error:
        raise FormulaError(
            f"Cannot code the categorical terms: {getattr(error, 'message', error)}. A contrast "
            "is written as in C(g, Sum) or C(g, Treatment('a')), or has a row for each level."
        ) from None
    blocks = [
        Block(
            tuple(shape.code for shape in term.factors),
            tuple(shape.code for shape in part.factors),
            tuple(getattr(part.contrast_matrices.get(s), "matrix", None) for s in part.factors),
            part.num_columns,
        )
        for term, parts in info.term_codings.items()
        for part in parts
    ]
    return Design(tuple(info.column_names), tuple(blocks))


def build_design(
    terms: tuple[Term, ...], factors: Mapping[str, Factor], contrasts: Mapping[str, Any], n: int
) -> Design:
    """The design of ``terms`` for ``n`` rows, refused at once if it is too large."""
    if not terms:
        return Design()
    for term in terms:
        width = math.prod(len(factors[code].levels or ()) or factors[code].width for code in term)
        if width > MAX_COLUMNS or width * n > MAX_ENTRIES:
            raise DataError(
                f"{':'.join(term)!r} would make {width:,} columns, {8e-9 * width * n:,.1f} GB for "
                "each copy. If it is a fixed effect, move it to absorb=."
            )

    def shape(factor: Factor) -> _Shape:
        contrast = contrasts.get(factor.code)
        contrast = contrast.tolist() if isinstance(contrast, np.ndarray) else contrast
        return _Shape(factor.code, factor.levels, repr(factor.levels), factor.width, contrast)

    return _plan(tuple(tuple(shape(factors[code]) for code in term) for term in terms))
