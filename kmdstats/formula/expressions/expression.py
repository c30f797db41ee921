"""One Python expression of a formula: the names in it, and what its syntax shows."""

from __future__ import annotations

import ast
from collections.abc import Container, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kmdstats.errors import FormulaError
from kmdstats.formula.expressions.recursion import recursing_deeply

#: Calls that ask whether a value is missing, and calls that replace one.
MISSING_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
MISSING_FILLS = {"fillna", "nan_to_num", "ffill", "bfill", "interpolate", "fmax", "fmin"}
#: Calls that read a row's neighbours in order or in a group.
WINDOW_CALLS = {"groupby", "rolling", "expanding", "ewm"}
NEIGHBOUR_CALLS = {
    *("lag", "lead", "shift", "diff", "pct_change", "roll", "ffill", "bfill", "interpolate"),
    *("cumsum", "cumprod", "cummax", "cummin", *WINDOW_CALLS),
}
#: Calls that take a statistic of all rows, or a row's position among them.
POOLING_CALLS = {
    *("ngroup", "factorize", "unique"),
    *("mean", "median", "std", "var", "sum", "min", "max", "quantile", "percentile", "rank"),
    *("nanmean", "nanmedian", "nanstd", "average", "mode", "count", "nunique", "qcut", "len"),
}
#: Functions whose value in a row needs no other row, once they have learned their state.
ROW_BY_ROW = {
    *("I", "C", "abs", "boxcox", "exp", "log", "sign", "sqrt", "center", "standardize", "scale"),
    *("bends", "bs", "cr", "cc", "te", "Treatment", "Sum", "Poly", "Helmert", "Diff"),
}


@dataclass(frozen=True)
class Expression:
    """What the syntax of an expression shows, without running it.

    Attributes
    ----------
    tree : the syntax tree
    values, functions : the names that are used as values, and those that are called
    column : the name, if the expression is just a name or ``C`` of one
    is_categorical : whether it is a call of ``C``
    is_simple : whether each row's value comes from that row and needs all its inputs
    treats_labels : whether it may have a use for text
    reads_neighbours : whether it reads other rows, in order or in a group
    pools : whether it takes a statistic of all rows, or a position among them
    loops : whether it loops over values without asking whether they are missing
    """

    tree: ast.expr
    values: tuple[str, ...]
    functions: tuple[str, ...]
    column: str | None
    is_categorical: bool
    is_simple: bool
    treats_labels: bool
    reads_neighbours: bool
    pools: bool
    loops: bool


def name_of(node: ast.AST) -> str | None:
    """The name that ``x`` or ``Q("x")`` refers to."""
    match node:
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


def called(node: ast.AST) -> str | None:
    """The name of the function or method that ``node`` calls."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None


@recursing_deeply
def syntax_tree(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, MemoryError):
        raise FormulaError(
            f"Cannot read {code!r} as a Python expression. Put a name with spaces or symbols, "
            'or one that Python reserves, in backticks or Q("…").'
        ) from None


def _is_simple(node: ast.AST) -> bool:
    """Whether ``node`` works row by row and leaves missing values missing."""
    match node:
        case ast.Attribute(value=ast.Name(id="np"), attr=name):
            member = getattr(np, name, None)
            is_ufunc = isinstance(member, np.ufunc) and member.signature is None
            is_constant = isinstance(member, float)  # such as np.pi
            return (is_ufunc or is_constant) and name not in MISSING_TESTS | MISSING_FILLS
        case ast.Call(func=ast.Name(id=name)):
            return name in ROW_BY_ROW or name == "Q"
    return not isinstance(
        node, ast.Attribute | ast.Subscript | ast.comprehension | ast.MatMult | ast.Lambda
    )


def _pools(node: ast.AST) -> bool:
    """Whether ``node`` takes a statistic of all rows, and not of a group or a window."""
    if isinstance(node, ast.Attribute) and node.attr in ("iloc", "iat"):
        return True
    if not isinstance(node, ast.Call) or called(node) not in POOLING_CALLS:
        return False
    earlier_calls = {called(part) for part in ast.walk(node.func)}
    return called(node) == "ngroup" or WINDOW_CALLS.isdisjoint(earlier_calls)


def _free_names(nodes: list[ast.AST]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names that ``nodes`` use as values, and those they call, in written order.

    The variables of a lambda or a comprehension are left out.
    """
    callees = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    values = []
    functions = []
    for node in sorted(nodes, key=lambda node: getattr(node, "col_offset", 0)):
        name = name_of(node)
        if not name or name in local:
            continue
        if id(node) not in callees:
            values.append(name)
        elif name != "Q":
            functions.append(name)
    return tuple(dict.fromkeys(values)), tuple(dict.fromkeys(functions))


def _has_text(nodes: list[ast.AST]) -> bool:
    """Whether ``nodes`` hold a string other than the name in a ``Q("…")``."""
    quoted = {id(n.args[0]) for n in nodes if isinstance(n, ast.Call) and name_of(n)}
    texts = [n for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, str)]
    return any(id(text) not in quoted for text in texts)


@lru_cache(maxsize=16_384)
def parse(code: str) -> Expression:
    """Return what the syntax of ``code`` shows."""
    tree = syntax_tree(code)
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        raise FormulaError(
            f"{code!r} uses ^, which in Python is not a power. Write I(x**2) for a square and "
            "a:b for the cells of two variables."
        )
    values, functions = _free_names(nodes)
    is_categorical = isinstance(tree, ast.Call) and name_of(tree.func) == "C"
    subject = tree.args[0] if is_categorical and isinstance(tree, ast.Call) and tree.args else tree
    is_simple = all(map(_is_simple, nodes))
    # A lambda may be given one group at a time, so a statistic in it need not be of all rows.
    in_lambdas = {id(n) for node in nodes if isinstance(node, ast.Lambda) for n in ast.walk(node)}
    has_loop = any(isinstance(node, ast.comprehension) for node in nodes)
    return Expression(
        tree=tree,
        values=values,
        functions=functions,
        column=name_of(subject),
        is_categorical=is_categorical,
        is_simple=is_simple,
        treats_labels=is_categorical or not is_simple or _has_text(nodes),
        reads_neighbours=any(called(node) in NEIGHBOUR_CALLS for node in nodes),
        pools=any(_pools(node) for node in nodes if id(node) not in in_lambdas),
        loops=has_loop and MISSING_TESTS.isdisjoint(map(called, nodes)),
    )


@recursing_deeply
def names_outside(
    tree: ast.AST, known: Container[str], moving: Container[str | None] = NEIGHBOUR_CALLS
) -> list[tuple[str, bool]]:
    """The names that ``tree`` uses outside subexpressions whose code is ``known``.

    Each comes with whether it stands inside one of the ``moving`` calls.
    """

    def search(node: ast.AST, moved: bool) -> Iterator[tuple[str, bool]]:
        if not moved and ast.unparse(node) in known:
            return
        if name := name_of(node):
            yield name, moved
            return
        for child in ast.iter_child_nodes(node):
            yield from search(child, moved or called(node) in moving)

    return list(search(tree, False))


@recursing_deeply
def summands(code: str) -> list[Expression]:
    """The pieces that ``code`` adds or subtracts at its top level."""
    waiting = [parse(code).tree]
    pieces = []
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            waiting += [node.right, node.left]
        else:
            pieces.append(parse(ast.unparse(node)))
    return pieces


def column_code(name: str) -> str:
    """The expression that refers to the column ``name``."""
    try:
        is_plain = name.isidentifier() and parse(name).column == name
    except FormulaError:
        is_plain = False
    return name if is_plain else f"Q({name!r})"
