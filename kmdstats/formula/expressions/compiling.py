"""Compile an expression so that `Operations` carries out each of its steps."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from functools import lru_cache
from types import CodeType
from typing import Any

from kmdstats.formula.expressions.expression import (
    MISSING_FILLS,
    MISSING_TESTS,
    NEIGHBOUR_CALLS,
    called,
    name_of,
    syntax_tree,
)
from kmdstats.formula.expressions.operations import ARITHMETIC, BITWISE, COMPARISONS
from kmdstats.formula.expressions.recursion import recursing_deeply

#: The names by which compiled code finds the dict of variables, the `Operations` object, and an
#: accessor such as ``column.dt``. They are spelled so that no column is likely to have them.
VARIABLES = "__variables__"
OPERATIONS = "__operations__"
ACCESSOR = "__accessor__"


def _tested_for_missing(tree: ast.AST, variables: Sequence[str]) -> set[str | None]:
    """The variables that the expression tests for missing values."""
    tests = (node for node in ast.walk(tree) if called(node) in MISSING_TESTS)
    return {name_of(part) for node in tests for part in ast.walk(node)} & set(variables)


class _Rewrite(ast.NodeTransformer):
    """Rewrites a syntax tree so that each operation is a call of `Operations`.

    So ``a + b`` becomes ``OPERATIONS.operator(strict, "add", VARIABLES["a"], VARIABLES["b"])``.
    Variables are read from a dict, so that a column may be called ``exp``.

    An operation is strict, so that a missing input makes the row missing, unless the expression
    deals with missing values itself: it tests all of the operation's variables for them, or the
    operation stands inside a call such as ``fillna``.
    """

    def __init__(self, variables: Sequence[str], tested: set[str | None]) -> None:
        self.variables = set(variables)
        self.tested = tested
        self.is_handled = False  # whether an enclosing call deals with missing values

    def _operations_call(self, method: str, node: ast.AST, name: str) -> ast.Call:
        """Return ``OPERATIONS.method(strict, name)`` for ``node``, still without its operands."""
        is_tested = False
        if self.tested:
            inputs = {name_of(part) for part in ast.walk(node)} & self.variables
            is_tested = inputs <= self.tested
        target = ast.Attribute(ast.Name(OPERATIONS, ast.Load()), method, ast.Load())
        strict = ast.Constant(not (self.is_handled or is_tested))
        return ast.Call(target, [strict, ast.Constant(name)], [])

    def _operator(self, node: ast.AST, op: ast.AST, *operands: ast.expr) -> ast.AST:
        name = (ARITHMETIC | BITWISE | COMPARISONS).get(type(op).__name__)
        if name is None:
            return self.generic_visit(node)
        rewritten = self._operations_call("operator", node, name)
        rewritten.args += map(self.visit, operands)
        return rewritten

    def _accessed(self, column: ast.expr, accessor: str, use: Any) -> ast.Call:
        """Rewrite the ``use`` of an accessor such as ``column.dt`` as a function of the
        accessor.
        """
        rewritten = self._operations_call("accessed", column, accessor)
        parameters = ast.arguments([], [ast.arg(ACCESSOR)], None, [], [], None, [])
        rewritten.args += [self.visit(column), ast.Lambda(parameters, use)]
        return rewritten

    def _call(self, node: ast.Call, name: str) -> ast.AST:
        was_handled = self.is_handled
        keys = {keyword.arg for keyword in node.keywords}
        self.is_handled |= name in MISSING_TESTS | MISSING_FILLS | NEIGHBOUR_CALLS
        self.is_handled |= bool(keys & {"na", "dummy_na"})
        match node.func:
            case ast.Attribute(ast.Attribute(column, "dt" | "str" | "cat" as accessor)):
                node.func = ast.Attribute(ast.Name(ACCESSOR, ast.Load()), name, ast.Load())
                rewritten = self._accessed(column, accessor, self.generic_visit(node))
            case function:
                is_method = isinstance(function, ast.Attribute)
                rewritten = self._operations_call("method" if is_method else "call", node, name)
                rewritten.args.append(self.visit(function.value) if is_method else function)  # type: ignore[attr-defined]
                rewritten.args += map(self.visit, node.args)
                rewritten.keywords = [self.visit(keyword) for keyword in node.keywords]
        self.is_handled = was_handled
        return rewritten

    def visit(self, node: ast.AST) -> Any:
        if (name := name_of(node)) in self.variables:
            return ast.Subscript(ast.Name(VARIABLES, ast.Load()), ast.Constant(name), ast.Load())
        match node:
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._operator(node, op, left, right)
            case ast.UnaryOp(op, operand):
                return self._operator(node, op, operand)
            case ast.Call() if function := called(node):
                return self._call(node, function)
            case ast.Attribute(ast.Attribute(column, "dt" | "cat" as accessor), attribute):
                use = ast.Attribute(ast.Name(ACCESSOR, ast.Load()), attribute, ast.Load())
                return self._accessed(column, accessor, use)
            case ast.Subscript(ast.Attribute(column, "str"), key):
                part = ast.Subscript(ast.Name(ACCESSOR, ast.Load()), self.visit(key), ast.Load())
                return self._accessed(column, "str", part)
            case ast.Subscript(table, key) if not isinstance(key, ast.Slice | ast.Tuple):
                target = ast.Attribute(ast.Name(OPERATIONS, ast.Load()), "lookup", ast.Load())
                return ast.Call(target, [self.visit(table), self.visit(key)], [])
        return self.generic_visit(node)


@lru_cache(maxsize=16_384)
@recursing_deeply
def compiled(code: str, variables: tuple[str, ...]) -> CodeType:
    """``code`` for a scope that holds ``VARIABLES`` and ``OPERATIONS``."""
    tree = syntax_tree(code)
    rewritten = ast.Expression(
        _Rewrite(variables, _tested_for_missing(tree, variables)).visit(tree)
    )
    return compile(ast.fix_missing_locations(rewritten), "<formula>", "eval")
