"""The user's labels, applied to the names that formulas give their coefficients."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from kmdstats.errors import OptionError

#: Text in quotes or in one pair of brackets, or any one character.
TOKEN = re.compile(r""""[^"]*"|'[^']*'|\[[^\[\]]*\]|.""", re.DOTALL)
QUOTED = re.compile(r"""Q\((["'])(.*?)\1\)""")
LEVEL = re.compile(r"(?P<factor>.+?)\[(?:T\.)?(?P<level>.*)\]", re.DOTALL)
CENTRED = re.compile(r"center\((?P<term>.*)\)")
POWER = re.compile(r"I\((?P<base>.+?) *\*\* *(?P<exponent>\d+)\)")
SUPERSCRIPTS = {"2": "²", "3": "³"}
CODING = re.compile(r"""C\((?P<column>Q\(["'].*?["']\)|[^,()]+)(?:,.*)?\)""")


def _key(name: str) -> str:
    """``name`` without what does not matter in it: spaces, quoting and the kind of quote."""
    unquoted = QUOTED.sub(lambda match: match[2], name).replace("`", "")
    return re.sub(r"\s+", "", unquoted).replace('"', "'")


def _factors(name: str) -> list[str]:
    """The parts of an interaction."""
    parts = [""]
    depth = 0
    for token in TOKEN.findall(name):
        depth += (token == "(") - (token == ")")
        if token == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


class Labels:
    """Finds a label for a whole name, or else for each factor and level in it."""

    def __init__(self, labels: Mapping[str, str] | None, equations: Sequence[str] = ()) -> None:
        """``equations`` are the prefixes that a system puts before its names."""
        if not isinstance(labels or {}, Mapping):
            raise OptionError("labels must be a dict by name, such as {'educ': 'Schooling'}.")
        self._exact = {str(name): str(label) for name, label in (labels or {}).items()}
        self._by_key = {_key(name): label for name, label in self._exact.items()}
        self._equations = sorted(equations, key=len, reverse=True)

    def _given(self, name: str) -> str | None:
        return self._exact.get(name, self._by_key.get(_key(name)))

    def _of_factor(self, name: str) -> str | None:
        if (label := self._given(name)) is not None:
            return label
        if (centred := CENTRED.fullmatch(name)) and (label := self._of_factor(centred["term"])):
            return f"{label}, centred"
        if (power := POWER.fullmatch(name)) and (label := self._given(power["base"])):
            return label + SUPERSCRIPTS.get(power["exponent"], f"^{power['exponent']}")
        if (dummy := LEVEL.fullmatch(name)) is None:
            return None
        coding = CODING.fullmatch(dummy["factor"])
        label = self._given(dummy["factor"]) or (coding and self._given(coding["column"]))
        return f"{label} = {dummy['level']}" if label else None

    def _of_term(self, name: str) -> str | None:
        if (label := self._given(name)) is not None:
            return label
        factors = _factors(name)
        labels = [self._of_factor(factor) for factor in factors]
        if not any(labels):
            return None
        return " × ".join(label or factor for label, factor in zip(labels, factors))

    def __call__(self, name: str) -> str:
        """What to print for ``name``."""
        if (label := self._given(name)) is not None:
            return label
        for equation in self._equations:
            if name.startswith(f"{equation}_"):
                term = name.removeprefix(f"{equation}_")
                labels = (self._given(equation), self._of_term(term))
                return f"{labels[0] or equation}: {labels[1] or term}" if any(labels) else name
        return self._of_term(name) or name
