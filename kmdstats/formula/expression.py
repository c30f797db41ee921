"""One Python expression of a formula: the names in it, and its compiled form."""

from __future__ import annotations

import ast
from collections.abc import Container
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType

from kmdstats.errors import FormulaError

VARIABLES, STORED, WHOLE = "__variables__", "__stored__", "__whole__"


@dataclass(frozen=True)
class Expression:
    """``values`` are the names used as values, and ``functions`` those that are called.

    ``column`` is set when the expression is just a name, or ``C`` of a name.
    """

    tree: ast.expr
    values: tuple[str, ...]
    functions: tuple[str, ...]
    column: str | None
    is_categorical: bool
    compares: bool
    has_attribute: bool

    @property
    def is_elementwise(self) -> bool:
        """Whether the syntax alone shows that each row is computed from itself."""
        methods = (ast.Attribute, ast.Subscript, ast.comprehension, ast.MatMult)
        known = {"I", "abs", "boxcox", "exp", "log", "sign", "sqrt"}.issuperset(self.functions)
        return known and not any(isinstance(node, methods) for node in ast.walk(self.tree))


def _name_of(node: ast.AST) -> str | None:
    """The name that ``x`` or ``Q("x")`` refers to."""
    match node:
        case ast.Name(id=name) | ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return str(name)
    return None


def _tree(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"Cannot read {code!r} as a Python expression. Put a name with spaces or symbols, or "
            'one that Python reserves, in backticks or Q("…").'
        ) from None


@lru_cache(maxsize=4096)
def parse(code: str) -> Expression:
    """Analyse ``code``."""
    tree = _tree(code)
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        raise FormulaError(
            f"{code!r} uses ^, which in Python is not a power. Write I(x**2) for a square and "
            "a:b for the cells of two variables."
        )
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    named = [(node, name) for node in nodes if (name := _name_of(node)) and name not in local]
    named.sort(key=lambda pair: getattr(pair[0], "col_offset", 0))
    is_categorical = isinstance(tree, ast.Call) and _name_of(tree.func) == "C"
    subject = tree.args[0] if is_categorical and isinstance(tree, ast.Call) and tree.args else tree
    return Expression(
        tree,
        tuple(dict.fromkeys(name for node, name in named if id(node) not in called)),
        tuple(dict.fromkeys(name for node, name in named if id(node) in called and name != "Q")),
        _name_of(subject),
        is_categorical,
        any(isinstance(node, ast.Compare) for node in nodes),
        any(isinstance(n, ast.Attribute) and _name_of(n.value) != "np" for n in nodes),
    )


def _integer_slots(node: ast.AST) -> tuple[str, ...]:
    """The fields of ``node`` that cannot be floats: operands of bit operators, and indices."""
    match node:
        case ast.BinOp(op=ast.BitOr() | ast.BitAnd()):
            return "left", "right"
        case ast.UnaryOp(op=ast.Invert()):
            return ("operand",)
        case ast.Subscript(slice=index) if not isinstance(index, ast.Slice | ast.Tuple):
            return ("slice",)
    return ()


@lru_cache(maxsize=4096)
def compiled(code: str, variables: tuple[str, ...]) -> CodeType:
    """``code`` with ``variables`` read from one dict, so that a column may be called ``exp``.

    In `_integer_slots` they are read as stored, and whole floats become integers.
    """

    def read(source: str, name: str | None) -> ast.expr:
        return ast.Subscript(ast.Name(source, ast.Load()), ast.Constant(name), ast.Load())

    class Lookup(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if (name := _name_of(node)) in variables:
                return read(VARIABLES, name)
            function = node.func if isinstance(node, ast.Call) else None
            slots = {slot: _name_of(getattr(node, slot)) for slot in _integer_slots(node)}
            self.generic_visit(node)
            if isinstance(node, ast.Call) and isinstance(function, ast.Name):
                node.func = function
            for slot, name in slots.items():
                operand = read(STORED, name) if name in variables else getattr(node, slot)
                setattr(node, slot, ast.Call(ast.Name(WHOLE, ast.Load()), [operand], []))
            return node

    tree = ast.Expression(Lookup().visit(_tree(code)))  # type: ignore[arg-type]
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def names_outside(tree: ast.AST, known: Container[str]) -> list[str]:
    """The names that ``tree`` uses other than within subexpressions whose code is ``known``."""
    if ast.unparse(tree) in known:
        return []
    if name := _name_of(tree):
        return [name]
    return [name for child in ast.iter_child_nodes(tree) for name in names_outside(child, known)]


def summands(code: str) -> list[Expression]:
    """The pieces that ``code`` adds or subtracts at its top level."""
    tree = parse(code).tree
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
        return [*summands(ast.unparse(tree.left)), *summands(ast.unparse(tree.right))]
    return [parse(code)]


def column_code(name: str) -> str:
    """The expression that refers to the column ``name``."""
    try:
        is_plain = name.isidentifier() and parse(name).column == name
    except FormulaError:
        is_plain = False
    return name if is_plain else f"Q({name!r})"
