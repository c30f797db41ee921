"""Names as text in LaTeX and CSV."""

import re

GREEK = (
    "α alpha β beta γ gamma δ delta ε epsilon ζ zeta η eta θ theta ι iota κ kappa λ lambda μ mu "
    "ν nu ξ xi π pi ρ rho σ sigma τ tau υ upsilon φ phi χ chi ψ psi ω omega Γ Gamma Δ Delta "
    "Θ Theta Λ Lambda Ξ Xi Π Pi Σ Sigma Φ Phi Ψ Psi Ω Omega"
)
LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"${character}$" for character in "<>|"},
    **{letter: f"$\\{name}$" for letter, name in re.findall(r"(.) (\w+) ?", GREEK)},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    '"': "''",
    "²": "$^2$",
    "³": "$^3$",
    "×": r"$\times$",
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
    if (starred := re.fullmatch(r"(.+?)(\*{1,3})", text)) and _is_number(starred[1]):
        return escape_latex(starred[1]) + f"\\rlap{{$^{{{starred[2]}}}$}}"
    return "".join(LATEX.get(character, character) for character in text)


def escape_csv(text: str) -> str:
    """Keep a spreadsheet from running a name as a formula."""
    starts_formula = text[:1] in tuple("=+-@\t\r")
    if starts_formula and not _is_number(text.rstrip("*")):
        return "'" + text
    return text
