"""From text in any encoding, with any line end, to UTF-8 with line feeds."""

import codecs
import re
from collections.abc import Callable

from mpecdemand.errors import InputError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
CODE_PAGES = [*(f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)), "gb18030", "mac_roman"]
# A cell, or part of one, with a byte outside ASCII.
FOREIGN = re.compile(rb"[A-Za-z ]{0,20}[\x80-\xff][^,;\t\r\n\"]{0,60}")


def to_utf8(raw: bytes, encoding: str | None, warn: Callable[[str], None]) -> bytes:
    """Decode by the byte-order mark, or `encoding`, or as UTF-8. Failing those, guess a code page and say so."""
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), encoding) or _unmarked_utf16(raw)
    if encoding is not None:
        raw = _decoded(raw, encoding).encode()
    elif not _is_utf8(raw):
        if len(re.findall(rb"[\x00-\x08\x0e-\x19]", raw[:1000])) > 10:
            raise InputError("It is not text, a workbook, Stata, Parquet or Feather. Save it as one of them.")
        raw = _from_code_page(raw, warn).encode()
    raw = raw.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\0", b"")
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw


def _is_utf8(raw: bytes) -> bool:
    try:
        return raw.isascii() or bool(raw.decode())
    except UnicodeDecodeError:
        return False


def _unmarked_utf16(raw: bytes) -> str | None:
    even, odd = raw[:400:2], raw[1:400:2]
    if odd.count(0) > len(odd) / 2 and even.count(0) < len(even) / 10:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 and odd.count(0) < len(odd) / 10 else None


def _decoded(raw: bytes, encoding: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError as error:
        raise InputError(f"encoding={encoding!r} is not known. Try 'utf-8', 'cp1252' or 'gbk'.") from error
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise InputError(
            f"Line {line:,} is not {encoding} text. Save the file as UTF-8, or name its encoding, as in "
            "File(..., encoding='cp1252')."
        ) from error


def _from_code_page(raw: bytes, warn: Callable[[str], None]) -> str:
    """A wrong code page garbles labels but keeps them apart. Two encodings in one file would split a label in two."""
    cells = list(dict.fromkeys(match[0] for match in FOREIGN.finditer(raw)))
    if mixed := [cell for cell in cells if _is_utf8(cell) and _looks_western(cell.decode())]:
        other = next((cell for cell in cells if not _is_utf8(cell)), cells[-1])
        raise InputError(
            f"It mixes encodings: line {_line_of(mixed[0], raw):,} is UTF-8 ({mixed[0].decode()!r}) and line "
            f"{_line_of(other, raw):,} is not. Correct it, or name one encoding, as in File(..., encoding='cp1252')."
        )
    encoding = _likely_code_page(b"\n".join(cells[:2000]))
    text = _decoded(raw, encoding)
    warn(
        f"It is not UTF-8, and was read as {encoding}, in which line {_line_of(cells[0], raw):,} has "
        f"{cells[0].decode(encoding, 'replace')!r}. Name the encoding to confirm or correct this, as in "
        f"File(..., encoding='{encoding}')."
    )
    return text


def _likely_code_page(sample: bytes) -> str:
    if _looks_western(sample.decode("cp1252", "replace")):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=CODE_PAGES).best()
    return "latin-1" if best is None else best.encoding


def _looks_western(text: str) -> bool:
    """Western European text has its accents one or two at a time."""
    return not re.search(r"[^\x00-\x7f]{3}|[^\x00-\u017f\u2010-\u2122]", text)


def _line_of(cell: bytes, raw: bytes) -> int:
    return len(raw[: raw.find(cell) + 1].splitlines())
