"""What is known on a block of rows, and the recipes by which more is computed there."""

from __future__ import annotations

import copy
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from kmdstats._utils.split import Split, splits_in, with_each_split


@dataclass
class Block:
    """The ``data`` of some rows, of which the first is row ``start`` of all.

    ``values`` holds those of the nodes that have been computed or loaded, by their tokens.
    """

    data: Any
    start: int
    values: dict[str, Any] = field(default_factory=dict)


class WholeBlock(Split):
    """The argument for which a function gets the `Block` itself."""

    def __init__(self, rows: Any) -> None:
        self.rows = rows

    def on(self, block: Block) -> Block:
        return block

    def inputs(self) -> tuple[()]:
        return ()


class Node(Split):
    """``function(*arguments)`` on each block, computed at most once in a pass.

    One that ``is_costly`` is kept on its ``shelf``, by the first pass that computes it. ``known``
    holds what the sums over rows have shown of it, so that no pass is made twice.
    """

    def __init__(
        self, rows: Any, function: Callable[..., Any], arguments: Any, is_costly: bool = False
    ) -> None:
        self.rows = rows
        self.token = uuid.uuid4().hex
        self.function: Callable[..., Any] | None = function
        # Copies, since an array's columns can be assigned to later.
        self.arguments = with_each_split(tuple(arguments), copy.copy)
        self.is_costly = is_costly
        self.shelf: Any = None
        self.known: dict[Any, Any] = {}

    def on(self, block: Block) -> Any:
        if self.token not in block.values:
            assert self.function is not None
            block.values[self.token] = self.function(*on_block(self.arguments, block))
        return block.values[self.token]

    def inputs(self) -> Any:
        return self.arguments

    def shelve(self, shelf: Any) -> None:
        """From now on it is loaded, so what it came from can be freed."""
        self.shelf = shelf
        self.function = None
        self.arguments = ()

    def __copy__(self) -> Node:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"shelf": None, "known": {}}


def on_block(arguments: Any, block: Block) -> Any:
    """``arguments`` with that block's part of each split one."""
    return with_each_split(arguments, lambda split: split.on(block))


def nodes_behind(arguments: Any) -> list[Node]:
    """All that a pass must compute or load for these ``arguments``."""
    found: dict[str, Node] = {}
    waiting = list(splits_in(arguments))
    while waiting:
        split = waiting.pop()
        if isinstance(split, Node):
            if split.token in found:
                continue
            found[split.token] = split
        waiting += splits_in(split.inputs())
    return list(found.values())
