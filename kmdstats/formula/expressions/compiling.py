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

VARIABLES, OPERATIONS, ACCESSOR = "__variables__", "__operations__", "__accessor__"


def _asked_about(tree: ast.AST, variables: Sequence[str]) -> set[str | None]:
    """The variables that the expression tests for missing values."""
    tests = (node for node in ast.walk(tree) if called(node) in MISSING_TESTS)
    return {name_of(each) for node in tests for each in ast.walk(node)} & set(variables)


class _Rewrite(ast.NodeTransformer):
    """Reads variables from one dict, so that a column may be called ``exp``, and hands each
    operation to `Operations`. One is strict unless the expression sees to its missing values."""

    def __init__(self, variables: Sequence[str], asked: set[str | None]) -> None:
        self.variables, self.asked, self.is_handled = set(variables), asked, False

    def _handed(self, how: str, node: ast.AST, name: str) -> ast.Call:
        is_asked = (
            self.asked and {name_of(n) for n in ast.walk(node)} & self.variables <= self.asked
        )
        target = ast.Attribute(ast.Name(OPERATIONS, ast.Load()), how, ast.Load())
        strict = ast.Constant(not (self.is_handled or is_asked))
        return ast.Call(target, [strict, ast.Constant(name)], [])

    def _operator(self, node: ast.AST, op: ast.AST, *operands: ast.expr) -> ast.AST:
        if (name := (ARITHMETIC | BITWISE | COMPARISONS).get(type(op).__name__)) is None:
            return self.generic_visit(node)
        handed = self._handed("operator", node, name)
        handed.args += map(self.visit, operands)
        return handed

    def _accessed(self, column: ast.expr, accessor: str, use: Any) -> ast.Call:
        handed = self._handed("accessed", column, accessor)
        parameters = ast.arguments([], [ast.arg(ACCESSOR)], None, [], [], None, [])
        handed.args += [self.visit(column), ast.Lambda(parameters, use)]
        return handed

    def _call(self, node: ast.Call, name: str) -> ast.AST:
        outer, keys = self.is_handled, {keyword.arg for keyword in node.keywords}
        self.is_handled |= name in MISSING_TESTS | MISSING_FILLS | NEIGHBOUR_CALLS
        self.is_handled |= bool(keys & {"na", "dummy_na"})
        match node.func:
            case ast.Attribute(ast.Attribute(column, "dt" | "str" | "cat" as accessor)):
                node.func = ast.Attribute(ast.Name(ACCESSOR, ast.Load()), name, ast.Load())
                handed = self._accessed(column, accessor, self.generic_visit(node))
            case function:
                is_method = isinstance(function, ast.Attribute)
                handed = self._handed("method" if is_method else "call", node, name)
                handed.args.append(self.visit(function.value) if is_method else function)  # type: ignore[attr-defined]
                handed.args += map(self.visit, node.args)
                handed.keywords = [self.visit(keyword) for keyword in node.keywords]
        self.is_handled = outer
        return handed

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
    rewritten = ast.Expression(_Rewrite(variables, _asked_about(tree, variables)).visit(tree))
    return compile(ast.fix_missing_locations(rewritten), "<formula>", "eval")
