"""Numbers as people write them: 1,234.5 or 1.234,5 or 1 234,5, with a currency, a percent sign or brackets."""

import re
import unicodedata
from typing import NamedTuple

GAPS = " '\N{RIGHT SINGLE QUOTATION MARK}"
MINUS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")
CURRENCY = "$€£¥₹₩"
SIGNED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+])?(?P<before>[{CURRENCY}])? ?(?P<inner>-)?(?P<digits>[\d.,][\d.,{GAPS}]*?)"
    rf"(?:[eE](?P<exponent>[-+]?\d{{1,3}}))? ?(?P<after>[{CURRENCY}%])?(?P<last>-)?(?(open)\))",
    re.ASCII,
)


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two, before the last, are the Indian convention.
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands}{GAPS}])(?:\d{{3}}(?P=gap))*\d{{3}}|[1-9]\d?(?:,\d\d)+,\d{{3}}"
    return re.compile(rf"(?=.?\d)(?P<whole>\d*|{grouped})(?:[{decimal}](?P<fraction>\d*))?")


GRAMMARS = _grammar(".", ","), _grammar(",", ".")


class Numeral(NamedTuple):
    """A cell's value as Python would write it, if the decimal mark is a point and if it is a comma."""

    point: str | None = None
    comma: str | None = None
    unit: str = ""

    def under(self, decimal: str) -> str | None:
        """Return the value under a decimal mark, or None if the cell is no number under it."""
        return self.point if decimal == "." else self.comma

    @property
    def is_number(self) -> bool:
        """Whether either mark gives a number."""
        return self.point is not None or self.comma is not None

    @property
    def mark(self) -> str | None:
        """The decimal mark that this cell proves, if it does."""
        if (self.point is None) == (self.comma is None):
            return None
        return "," if self.point is None else "."


def numeral(text: str) -> Numeral:
    """Read a cell both ways."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(MINUS)
    elif text.isdigit():
        return Numeral(text, text)
    if (match := SIGNED.fullmatch(text)) is None:
        return Numeral()
    signs = [sign for sign in match.group("open", "sign", "inner", "last") if sign]
    if len(signs) > 1:
        return Numeral()
    unit = (match["before"] or "") + (match["after"] or "")
    exponent = int(match["exponent"] or 0) - 2 * unit.count("%")
    lead, tail = "-" if signs and signs != ["+"] else "", f"e{exponent}" if exponent or match["exponent"] else ""
    values: list[str | None] = []
    for grammar in GRAMMARS:
        parts = grammar.fullmatch(match["digits"])
        if parts is None or (match["exponent"] and parts["gap"]):
            values.append(None)
        else:
            whole = parts["whole"] if parts["whole"].isdigit() else re.sub(r"\D", "", parts["whole"]) or "0"
            values.append(f"{lead}{whole}{'.' + parts['fraction'] if parts['fraction'] else ''}{tail}")
    return Numeral(values[0], values[1], unit)
