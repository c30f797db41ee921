"""Tables as text, HTML, LaTeX and CSV, with names kept as text in each."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from statsmodels.iolib.summary import Summary as BaseSummary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
GREEK = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ",
        [
            "alpha",
            "beta",
            "gamma",
            "delta",
            "epsilon",
            "zeta",
            "eta",
            "theta",
            "iota",
            "kappa",
            "lambda",
            "mu",
            "nu",
            "xi",
            "pi",
            "rho",
            "sigma",
            "tau",
            "upsilon",
            "phi",
            "chi",
            "psi",
            "omega",
            "Gamma",
            "Delta",
            "Theta",
            "Lambda",
            "Xi",
            "Pi",
            "Sigma",
            "Phi",
            "Psi",
            "Omega",
        ],
    )
)
LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"${character}$" for character in "<>|"},
    **{letter: f"$\\{name}$" for letter, name in GREEK.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    '"': "''",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "−": "$-$",
}


def _is_number(text: str) -> bool:
    return re.fullmatch(r"-?[\d.,]+(e[-+]\d+)?", text) is not None


def escape_latex(text: str) -> str:
    """``text`` as LaTeX that prints it."""
    if _is_number(text):
        return re.sub("^-", "$-$", text)
    return "".join(LATEX.get(character, character) for character in text)


def _escape_csv(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    return "'" + text if text[:1] in tuple("=+-@\t\r") and not _is_number(text) else text


@dataclass(frozen=True)
class Table:
    """Rows of text. With a ``header`` it has one label column; without, label–value pairs."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None

    @property
    def lines(self) -> list[Sequence[str]]:
        return [*([self.header] if self.header else []), *self.rows]

    @property
    def alignment(self) -> str:
        count = len(self.lines[0])
        return "l" + "r" * (count - 1) if self.header else "ll" if count == 2 else "lrlr"

    @property
    def widths(self) -> list[int]:
        return [max(map(len, column)) + 2 * (j > 0) for j, column in enumerate(zip(*self.lines))]

    def as_text(self, width: int, widths: list[int]) -> list[str]:
        if self.alignment == "ll":
            indent = " " * (widths[0] + 2)
            wrapped = (
                textwrap.wrap(value, width - len(indent), break_long_words=False)
                for _, value in self.rows
            )
            return [
                f"{row[0]:{len(indent)}}" + f"\n{indent}".join(text)
                for row, text in zip(self.rows, wrapped)
            ]
        numeric = [j for j, side in enumerate(self.alignment) if side == "r"]
        widths = list(widths)
        for turn in range(width - sum(widths)):
            widths[numeric[turn % len(numeric)]] += 1
        lines = [
            "".join(
                cell.rjust(size) if side == "r" else ("  " * (j > 0) + cell).ljust(size)
                for j, (cell, size, side) in enumerate(zip(row, widths, self.alignment))
            ).rstrip()
            for row in self.lines
        ]
        return [lines[0], "-" * width, *lines[1:]] if self.header else lines

    def as_html(self) -> str:
        def cells(row: Sequence[str], tag: str) -> str:
            sides = ("left" if side == "l" else "right" for side in self.alignment)
            style = "padding: 0.1em 0.6em; text-align: "
            return "".join(
                f'<{tag} style="{style}{s}">{html.escape(c)}</{tag}>' for c, s in zip(row, sides)
            )

        head = f"<tr>{cells(self.header, 'th')}</tr>\n" if self.header else ""
        body = "".join(f"<tr>{cells(row, 'td')}</tr>\n" for row in self.rows)
        style = "width: 100%; border-top: 1px solid; margin: 0 0 0.4em"
        return f'<table class="simpletable" style="{style}">\n{head}{body}</table>'

    def as_latex(self) -> str:
        lines = [" & ".join(map(escape_latex, row)) + r" \\" for row in self.lines]
        if self.header:
            lines.insert(1, r"\hline")
        columns = r"lp{0.7\linewidth}" if self.alignment == "ll" else self.alignment
        begin = r"\begin{tabular*}{\linewidth}{@{\extracolsep{\fill}}" + columns + "@{}}"
        return "\n".join([begin, r"\hline", *lines, r"\end{tabular*}\par"])


class Summary(BaseSummary):
    """A titled stack of tables, with ``alerts`` above and ``notes`` below.

    It prints as text and has ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
    The LaTeX needs no package.
    """

    def __init__(
        self,
        title: str,
        parts: Sequence[Table],
        notes: Sequence[str] = (),
        alerts: Sequence[str] = (),
    ) -> None:
        super().__init__()
        self._title, self._parts, self._given_notes = title, parts, list(notes)
        self._alerts = [f"WARNING: {alert}" for alert in alerts]
        self.tables = [SimpleTable([list(row) for row in part.lines]) for part in parts]

    @property
    def _notes(self) -> list[str]:
        return self._given_notes + (self.extra_txt.splitlines() if self.extra_txt else [])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        def widths(part: Table) -> list[int]:
            alike = [other.widths for other in self._parts if other.alignment == part.alignment]
            return [max(column) for column in zip(*alike)]

        width = max(WIDTH, *(sum(widths(p)) for p in self._parts if p.alignment != "ll"), 0)
        lines = [self._title.center(width).rstrip(), "=" * width]
        for alert in self._alerts:
            lines += [*textwrap.wrap(alert, width), "!" * width]
        for part in self._parts:
            lines += [*part.as_text(width, widths(part)), "=" * width]
        return "\n".join(
            lines + [line for note in self._notes for line in textwrap.wrap(note, width)]
        )

    def as_html(self) -> str:
        pieces = [f'<p style="text-align: center"><b>{html.escape(self._title)}</b></p>']
        pieces += [
            f'<p style="color: #c00"><b>{html.escape(alert)}</b></p>' for alert in self._alerts
        ]
        pieces += [part.as_html() for part in self._parts]
        pieces += [f"<p><small>{html.escape(note)}</small></p>" for note in self._notes]
        return '<div style="max-width: 52em">\n' + "\n".join(pieces) + "\n</div>"

    def as_latex(self) -> str:
        pieces = [r"\centerline{\textbf{" + escape_latex(self._title) + r"}}\smallskip"]
        pieces += [r"\textbf{" + escape_latex(alert) + r"}\par\smallskip" for alert in self._alerts]
        pieces += [*(part.as_latex() for part in self._parts), r"\hrule\smallskip\footnotesize"]
        pieces += [escape_latex(note) + r"\par" for note in self._notes]
        opening = r"\par\begingroup\small\setlength{\parindent}{0pt}\setlength{\tabcolsep}{3pt}"
        return "\n".join([opening, *pieces, r"\endgroup", ""])

    def as_csv(self) -> str:
        rows: list[Sequence[str]] = [[line] for line in (self._title, *self._alerts)]
        rows += [row for part in self._parts for row in part.lines] + [
            [note] for note in self._notes
        ]
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows([map(_escape_csv, row) for row in rows])
        return out.getvalue()

    def _repr_latex_(self) -> None:
        """Notebooks cannot typeset text-mode LaTeX; they use the HTML."""


def format_number(value: float, digits: int = 4) -> str:
    """Fixed decimals where they show enough, else an exponent; empty if missing."""
    if value != value:
        return ""
    is_plain = value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e6
    return f"{value:.{digits}f}" if is_plain else f"{value:.{max(digits - 1, 1)}e}"


def format_pvalue(value: float) -> str:
    return "" if value != value else f"{value:.3f}"
