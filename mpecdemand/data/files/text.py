"""Delimited text. A sample of lines settles the layout, and pandas' parser reads the rest."""

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from mpecdemand.data.files import layout
from mpecdemand.data.files.cells import convert, marks_of
from mpecdemand.data.files.limits import lacks_memory, require_shape
from mpecdemand.data.files.numerals import numeral
from mpecdemand.data.names import key
from mpecdemand.errors import InputError, counted

SPACES = " "
SEPARATORS = "\t", ";", "|", ",", SPACES
MARKUP = re.compile(rb'\s*(<(!doctype|html|table|\?xml)\b|\[?\s*\{\s*")', re.IGNORECASE)
REMEDY = "Correct it, or set File(..., separator=...) or File(..., header=...)."
# Older parsers keep 17 digits, leading zeros included, and so read a very small share as zero.
EXACT = {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}


@dataclass(frozen=True)
class Sample:
    """The first rows under one separator: the header, what follows it, and the line on which the header ends."""

    separator: str
    header: list[str]
    body: list[list[str]]
    header_line: int


def read_text(
    raw: bytes,
    wanted: Collection[str],
    ids: Collection[str],
    separator: str | None,
    decimal: str | None,
    header: int | None,
    names: Sequence[str] | None,
) -> pd.DataFrame:
    """Read UTF-8 text with line feeds. The index is each row's line."""
    if MARKUP.match(raw):
        raise InputError("It is JSON, HTML or XML. Save it as CSV, or read it with pandas and pass the DataFrame.")
    if declared := re.match(rb'"?sep=(.)"?[ \t,;]*(?=\n)', raw, re.IGNORECASE):
        raw, separator = raw[declared.end() :], separator or declared[1].decode("latin-1")
    try:
        sample = _best_sample(raw, [separator] if separator else SEPARATORS, wanted, header, names)
        if names is not None:
            layout.require_names_fit(names, sample.body)
        width = max(map(len, [sample.header, *sample.body]))
        require_shape(raw.count(b"\n"), width)
        native, mark = _plain_decimals(sample, ids, decimal)
        body = _parse(raw, sample, width, native, mark)
        _require_whole_rows(raw, sample, body)
    except csv.Error as error:
        raise InputError(f"A field is far too long, as after a quote that is never closed. {REMEDY}") from error
    table = layout.label(body, sample.header, "line")
    return convert(table, ids, decimal, [mark] if native else [], "." if sample.separator == "," else None)


def _records(lines: Iterable[bytes], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each record's fields, with the line on which it ends."""
    texts: Iterable[str] = (line.decode() for line in lines)
    if separator == SPACES:
        texts = (text.strip().replace("\t", " ") + "\n" for text in texts)
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    return ((reader.line_num, row) for row in reader)


def _best_sample(
    raw: bytes, separators: Iterable[str], wanted: Collection[str], header: int | None, given: Sequence[str] | None
) -> Sample:
    best, best_score = None, None
    for separator in separators:
        records = []
        try:
            for record in islice(_records(io.BytesIO(raw), separator), layout.SAMPLE_ROWS + (header or 0)):
                require_shape(1, len(record[1]))
                records.append(record)
        except csv.Error:
            if separator == SPACES and best is not None:
                break
            raise
        if given is not None:
            records = [(header or 0, list(given)), *(record for record in records if record[0] > (header or 0))]
        rows = [row for _, row in records]
        if given is not None:
            at: int | None = 0
        elif header is None:
            at = layout.find_header(rows, wanted)
        else:
            at = next((i for i, (line, row) in enumerate(records) if line >= header and any(row)), None)
        if at is None:
            continue
        names, body = rows[at], [row for row in rows[at + 1 :] if any(map(str.strip, row))]
        aligned = [row for row in body if len(row) == len(names) > 1]
        # Spaces also lie inside labels, so they separate only where nothing else does.
        fits = 0
        if 2 * len(aligned) > len(body):
            fits = 1 if separator == SPACES else 2
        numbers = sum(map(layout.count_numbers, (aligned if given is None else body)[:20]))
        score = layout.matches(names, wanted), fits, numbers, len(aligned)
        if best_score is None or score > best_score:
            names = _with_row_names(names, body) if given is None else names
            best, best_score = Sample(separator, names, body, records[at][0]), score
        if fits and score[0] == len(wanted) > 1:
            break
    if best is None:
        raise InputError("It is empty." if header is None else f"It ends before line {header:,}. {REMEDY}")
    return best


def _with_row_names(names: list[str], body: list[list[str]]) -> list[str]:
    """R's write.table numbers the rows, and gives that column no place in the header."""
    numbered = all(len(row) == len(names) + 1 and row[0] == str(i) and row[-1] for i, row in enumerate(body, 1))
    return ["", *names] if len(body) > 1 and numbered else names


def _plain_decimals(sample: Sample, ids: Collection[str], decimal: str | None) -> tuple[set[int], str]:
    """Return the columns that prove their decimal mark, which pandas can convert at its own speed, and the mark."""
    by_mark: dict[str, set[int]] = {".": set(), ",": set()}
    id_keys = set(map(key, ids))
    for position, name in enumerate(sample.header):
        found = [numeral(row[position].strip()) for row in sample.body[:50] if position < len(row)]
        if key(name) not in id_keys and 2 * sum(cell.is_number for cell in found) > len(found):
            for mark in marks_of(found):
                by_mark[mark].add(position)
    mark = decimal or max(by_mark, key=lambda mark: len(by_mark[mark]))
    return by_mark[mark], mark


def _parse(raw: bytes, sample: Sample, width: int, native: set[int], mark: str) -> pd.DataFrame:
    stream = io.BytesIO(raw)
    for _ in range(sample.header_line):
        stream.readline()
    start = stream.tell()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            body = pd.read_csv(
                stream,
                sep=r"\s+" if sample.separator == SPACES else sample.separator,
                names=range(width),
                index_col=False,
                dtype={position: object for position in range(width) if position not in native},
                decimal=mark,
                keep_default_na=False,
                na_values=[""],
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **EXACT,
            )
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        if lacks_memory(error):
            raise
        stream.seek(start)
        for line, row in _records(stream, sample.separator):
            if len(row) > width:
                raise _ragged(line + sample.header_line, row, sample) from error
        raise InputError(f"A quote is opened and never closed. {REMEDY}") from error
    return body.set_axis(body.index + sample.header_line + 1)


def _require_whole_rows(raw: bytes, sample: Sample, body: pd.DataFrame) -> None:
    """pandas pads a short row, which moves values into other columns, and lets a stray quote swallow rows."""
    named = max(i for i, name in enumerate(sample.header) if name.strip()) + 1
    lines = raw.count(b"\n") + (not raw.endswith(b"\n")) - sample.header_line
    if lines == len(body) and not body[body[named - 1].isna()].notna().any(axis=None):
        return
    for line, row in _records(io.BytesIO(raw), sample.separator):
        if line <= sample.header_line or not any(map(str.strip, row)):
            continue
        if len(row) < named:
            raise _ragged(line, row, sample)
        for cell in row:
            if "\n" in cell and cell.count(sample.separator) >= named - 1:
                first = line - "".join(row).count("\n")
                raise InputError(f"A quote on line {first:,} is not closed, and takes in the rows after it. {REMEDY}")


def _ragged(line: int, row: list[str], sample: Sample) -> InputError:
    header = f"the header on line {sample.header_line:,}" if sample.header_line else "`names`"
    return InputError(
        f"Line {line:,} has {counted(len(row), 'field')} ({sample.separator.join(row)[:50]!r}), but "
        f"{header} has {len(sample.header)}. Remove notes, keep the separator beside an "
        "empty value, and put quotes around values that hold the separator, or set File(..., separator=...)."
    )
