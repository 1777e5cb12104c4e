"""LaTeX that compiles whatever the user's names are, and that fits on a page. Widths are in ems."""

import re
import unicodedata
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from anyascii import anyascii

# Brackets are braced because `\\` and the booktabs rules read a following [ or * as their own argument.
_SPECIAL = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {character: "{" + character + "}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
# What pdfLaTeX prints with no package: ASCII, and most letters and signs of the Latin alphabets.
_PRINTABLE = re.compile("(?![«»ÐÞðþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲų])[ -~¡-žȘ-ț\u2013\u2014\u2018\u2019“”…‰€™]")
_SMALL = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma sigma tau upsilon"
_CAPITAL = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_GREEK = {
    chr(first + k): rf"\{name}" if len(name) > 1 else rf"\mathrm{{{name}}}"
    for first, names in ((0x3B1, _SMALL + " phi chi psi omega"), (0x391, _CAPITAL))
    for k, name in enumerate(names.split())
}

# Other text is given as written, for XeLaTeX and LuaLaTeX, and in Latin letters, for pdfLaTeX.
_EITHER = re.compile(r"\\mpecunicode\{([^{}]*)\}\{([^{}]*)\}")
_DEFINITION = r"\providecommand{\mpecunicode}[2]{\ifdefined\Umathcode#1\else#2\fi}"
# A line cannot break inside the pair, so a long run of such text is cut into several.
_MOST_IN_A_PAIR = 8

_TOKEN = re.compile(rf"{_EITHER.pattern}|(?:\\[A-Za-z]+|[_^])?\{{|\\[A-Za-z]+ *|\\.|.")
_SIZING = re.compile(r"(?<!\\)\\(?:left|right)(?![A-Za-z])")
_OPERATORS = {"+", "-", "=", r"\le", r"\ge", r"\odot", r"\cdot", r"\times"}
_CHARACTER_WIDTHS = {0.29: "ijl.,:;!'[]`", 0.34: " -f", 0.4: "Irst()", 0.45: "cez", 0.51: "0123456789ago/*"}
_CHARACTER_WIDTHS |= {0.56: "bdhknpquvxyJS", 0.69: "EFLPZ", 0.84: "m%#", 1.12: "MW©®Œ—…‰Ŵ™Æ"}
_WIDTHS = {character: width for width, characters in _CHARACTER_WIDTHS.items() for character in characters}
_WIDTHS |= {"}": 0, "$": 0, r"\,": 0.17, r"\;": 0.28, "\\ ": 0.34, r"\_": 0.4, r"\left": 0.2, r"\right": 0.2}
_WIDTHS |= {r"\quad": 1, r"\qquad": 2, r"\infty": 1, r"\cdots": 1.6, r"\log": 1.7, r"\exp": 1.9, r"\min": 2}
_WIDTHS |= {r"\max": 2.2, r"\sqrt{": 1, r"\mathrm{": 0, r"\text{": 0, "{": 0, "^{": 0, "_{": 0}
# How to reopen a group after a line break, where repeating its opening would be wrong.
_CONTINUED = {r"\sqrt{": r"\overline{", "^{": "{}^{", "_{": "{}_{"}


def escape_latex(text: Any) -> str:
    """Return text that LaTeX prints as it is, in text mode."""
    return "".join(
        run.translate(_SPECIAL) if kind == "printable" else f"${greek(run)}$" if kind == "greek" else _either(run)
        for kind, run in scripts(str(text))
    )


def scripts(text: str) -> list[tuple[str, str]]:
    """Split text into runs that are "printable", "greek" or "other". Tabs, line ends and the like become spaces."""
    text = re.sub(r"[\s\x00-\x1f\x7f-\x9f]", " ", unicodedata.normalize("NFC", text))

    def kind(character: str) -> str:
        return "printable" if _PRINTABLE.match(character) else "greek" if _bare(character) in _GREEK else "other"

    return [(name, "".join(run)) for name, run in groupby(text, kind)]


def greek(letters: str) -> str:
    """Return Greek letters as mathematics, without their accents."""
    return "".join(f"{{{_GREEK[_bare(letter)]}}}" for letter in letters)


def with_definitions(latex: str) -> str:
    """Prepend the definition of the `mpecunicode` macro, if it is used."""
    return f"{_DEFINITION}%\n{latex}" if _EITHER.search(latex) else latex


def for_browser(latex: str) -> str:
    """Keep foreign text as written, for a notebook, which prints any script and lacks TeX's conditionals."""
    return _EITHER.sub(r"\1", latex.removeprefix(f"{_DEFINITION}%\n"))


def width(latex: str, mathematics: bool = False) -> float:
    """Estimate the printed width in Computer Modern, erring on the wide side."""
    return sum(token.width for token in _tokens(latex, mathematics))


def break_lines(latex: str, room: float, mathematics: bool = False) -> list[str]:
    """Cut LaTeX into lines no wider than `room`, each with its own braces closed."""
    if width(latex, mathematics) <= room:
        return [latex]
    # A \left cannot be matched by a \right on another line.
    tokens, lines = _tokens(_SIZING.sub("", latex), mathematics), []
    while tokens:
        count = _first_line(tokens, room)
        line, tokens = tokens[:count], tokens[count:]
        opening = "".join(_CONTINUED.get(group, group) for group in line[0].groups)
        closing = "".join("$" if group == "$" else "}" for group in reversed(tokens[0].groups)) if tokens else ""
        lines.append(opening + "".join(token.text for token in line) + closing)
    return lines


@dataclass(frozen=True)
class _Token:
    """`groups` are the openings of the groups that it lies in, and `cost` is that of a line break just before it."""

    text: str
    width: float
    groups: tuple[str, ...]
    cost: float


def _tokens(latex: str, mathematics: bool) -> list[_Token]:
    tokens: list[_Token] = []
    groups: list[str] = []
    brackets, previous = 0, ""
    for match in _TOKEN.finditer(latex):
        text = match[0]
        name = text if text in (" ", "\\ ") else text.rstrip(" ")
        is_formula = (mathematics or "$" in groups) and r"\text{" not in groups
        is_word = not is_formula or r"\mathrm{" in groups
        is_binary = name in _OPERATORS and not is_word and previous not in ("", "$", "(", "[", ",", "^{")
        if match[1]:
            size = _pair_width(match[1], match[2])
        elif is_binary:
            size = 1.34
        else:
            size = _width(name, is_formula, is_word)
        if "^{" in groups or "_{" in groups:
            size *= 0.85
        cost = 100 if "$" in groups else _break_cost(previous, name, is_binary) + 6 * brackets
        tokens.append(_Token(text, size, tuple(groups), cost))
        if name == "}" or (name == "$" and "$" in groups):
            groups.pop()
        elif name == "$" or (name.endswith("{") and name != r"\{"):
            groups.append(name)
        brackets += (name in ("(", "[")) - (name in (")", "]"))
        previous = previous if name == " " and is_formula else name
    return tokens


def _break_cost(previous: str, name: str, is_binary: bool) -> float:
    """Break at a sum or a space if possible, then at a product, then at punctuation, and last within a word."""
    if name in ("}", " ", "'", "^{", "_{", ")", "]", ",") or previous.endswith("{"):
        return 100
    if is_binary or previous in (" ", "\\ ", r"\;"):
        return 0 if name in ("+", "-", "=", r"\le", r"\ge") else 2
    return 10 if previous in (r"\_", "(", ",", r"\,", "=") else 20


def _pair_width(written: str, latin: str) -> float:
    return max(width(latin), sum(1 if unicodedata.east_asian_width(letter) in "WF" else 0.6 for letter in written))


def _width(name: str, is_formula: bool, is_word: bool) -> float:
    if is_formula and name in (" ", ",", ";"):
        return 0 if name == " " else 0.45
    size = _WIDTHS.get(name, _WIDTHS.get(_bare(name), 0.79) if len(name) == 1 else 0.84)
    # Italic letters are wider than upright ones.
    return size + 0.15 if name.isalpha() and not is_word else size


def _first_line(tokens: list[_Token], room: float) -> int:
    """Return how many tokens to take: up to the cheapest break, where room that is left unused is a cost too."""
    used, costs = 0.0, {}
    for count, token in enumerate(tokens):
        if count:
            costs[count] = token.cost + 12 * (1 - used / room)
        used += token.width
        if used > room and costs:
            return min(costs, key=costs.__getitem__)
    return len(tokens)


def _bare(character: str) -> str:
    return unicodedata.normalize("NFD", character)[0]


def _either(text: str) -> str:
    parts = (text[first : first + _MOST_IN_A_PAIR] for first in range(0, len(text), _MOST_IN_A_PAIR))
    return "".join(rf"\mpecunicode{{{part}}}{{{_in_latin_letters(part)}}}" for part in parts)


def _in_latin_letters(text: str) -> str:
    """The result holds no braces, so that a pair can be found again."""
    latin = re.sub(r"[^A-Za-z0-9+=/*().<>-]", "", anyascii(text))
    return re.sub("[<>]", r"$\g<0>$", latin) or "?"
