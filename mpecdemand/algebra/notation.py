"""Two ways to write the same mathematics: plain text and LaTeX."""

import re
from collections.abc import Mapping, Sequence
from typing import ClassVar

from mpecdemand.runtime.latex import escape_latex, greek, scripts

GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|iota|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i|rho|[sS]igma|tau"
    "|[pP]hi|chi|[pP]si|[oO]mega|ell"
)
ESCAPES = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\backslash{}",
    "^": r"\hat{}",
    "~": r"\sim{}",
    " ": r"\ ",
    ":": "{:}",
    "-": r"\text{-}",
}


class Text:
    """Plain ASCII, so that it prints on any terminal. A product of vectors is taken entry by entry."""

    templates: ClassVar[Mapping[str, str]] = {
        "group": "({})",
        "times": "{} * {}",
        "scaled": "{} * {}",
        "matrix": "{} {}",
        "over": "{} / {}",
        "power": "{}^{}",
        "transpose": "{}'",
        "norm": "|{}|",
        "entries": "{}[{}]",
        "stack": "[{}]",
        "at_most": "{} <= {}",
        "at_least": "{} >= {}",
        "shape": "{} x {}",
        "omitted": "...",
    }

    def write(self, form: str, *parts: str) -> str:
        """Fill one of the templates."""
        return self.templates[form].format(*parts)

    def name(self, name: str) -> str:
        """Write the name of a vector, a matrix or a function."""
        return name

    def words(self, words: str) -> str:
        """Write a label as it is spelt."""
        return words

    def number(self, value: float) -> str:
        """Write a number."""
        return f"{value + 0.0:.6g}"

    def call(self, function: str, arguments: Sequence[str]) -> str:
        """Apply a function."""
        return self.name(function) + self.write("group", ", ".join(arguments))


class Latex(Text):
    """Mathematics mode, with nothing beyond amsmath."""

    templates: ClassVar[Mapping[str, str]] = {
        "group": r"\left({}\right)",
        "times": r"{} \odot {}",
        "scaled": r"{} \cdot {}",
        "matrix": r"{}\, {}",
        "over": "{} / {}",
        "power": "{{{}}}^{{{}}}",
        "transpose": "{{{}}}'",
        "norm": r"\left\| {} \right\|",
        "entries": "{{{}}}_{{{}}}",
        "stack": r"\left[{}\right]",
        "at_most": r"{} \le {}",
        "at_least": r"{} \ge {}",
        "shape": r"{} \times {}",
        "omitted": r"\cdots",
    }

    def name(self, name: str) -> str:
        """Read Greek words, primes, subscripts (`m_l`, `s0`), accents (`s_hat`), `log_` and `inverse_`."""
        if "'" in name:
            return "'".join(self.name(part) if part else "" for part in name.split("'"))
        if name in ("log", "exp", "max", "min"):
            return "\\" + name
        if GREEK.fullmatch(name):
            return f"{{\\{name}}}"
        if match := re.fullmatch(r"log_(\w+)", name):
            return rf"\log {self.name(match[1])}"
        if match := re.fullmatch(r"inverse_(\w+)", name):
            return f"{{{self.name(match[1])}}}^{{-1}}"
        if match := re.fullmatch(r"(\w+)_(bar|hat|tilde)", name):
            return f"\\{match[2]}{{{self.name(match[1])}}}"
        match = re.fullmatch(r"([A-Za-z]+)(?:_(\w+)|([0-9]+))", name)
        if match and (len(match[1]) == 1 or GREEK.fullmatch(match[1])):
            return f"{self.name(match[1])}_{{{match[3] or self.name(match[2])}}}"
        return name if re.fullmatch("[A-Za-z]", name) else self.words(name)

    def words(self, words: str) -> str:
        """Write a label upright, with LaTeX's special characters escaped."""
        runs = (greek(run) if kind == "greek" else _upright(run) for kind, run in scripts(words))
        return r"\mathrm{" + "".join(runs) + "}"

    def call(self, function: str, arguments: Sequence[str]) -> str:
        """Apply a function, with a radical for the square root."""
        return rf"\sqrt{{{arguments[0]}}}" if function == "sqrt" else super().call(function, arguments)

    def number(self, value: float) -> str:
        """Write a number, with a power of ten in place of an exponent."""
        digits, _, exponent = super().number(value).replace("inf", r"\infty").partition("e")
        return rf"{digits} \times 10^{{{int(exponent)}}}" if exponent else digits


def _upright(run: str) -> str:
    """Mathematics mode has no accented letters, so those are set as text."""
    parts = re.split(r"([^ -~]+)", run)
    return "".join(
        "".join(ESCAPES.get(character, character) for character in part)
        if part.isascii()
        else rf"\text{{{escape_latex(part)}}}"
        for part in parts
    )
