"""A sheet of cells as text, HTML and LaTeX."""

import re
import textwrap

from mpecdemand.reporting.comparison.sheet import EMPTY, Row, Sheet
from mpecdemand.runtime.escaping import escape_html
from mpecdemand.runtime.latex import break_lines, escape_latex, width, with_definitions

NOTE_WIDTH = 100
# In ems: the line of LaTeX's `article` at 10 to 12 points, in normal and in small type, and the gap between columns.
LINE, SMALL_LINE, GAP, SMALL_GAP = 31.0, 38.5, 1.2, 1.0
WIDEST_LABEL, WIDEST_HEADING = 14.0, 9.0
LINES_ON_A_PAGE, SMALL_LINES_ON_A_PAGE = 32, 38
INDENT = r"\quad "

Cells = list[str]


def as_text(sheet: Sheet) -> str:
    """Return aligned columns, with a rule between sections."""
    blocks = [[["", *sheet.headings]]]
    blocks += [[[f"  {row.label}" if row.minor else row.label, *row.cells] for row in rows] for rows in sheet.sections]
    widths = [max(map(len, cells)) for cells in zip(*(line for block in blocks for line in block), strict=True)]

    def aligned(cells: list[str]) -> str:
        return "  ".join([cells[0].ljust(widths[0]), *map(str.rjust, cells[1:], widths[1:])]).rstrip()

    rule = "\n" + "-" * (sum(widths) + 2 * len(sheet.headings)) + "\n"
    table = rule.join("\n".join(map(aligned, block)) for block in blocks)
    notes = [
        textwrap.fill(f"{label}: {text}", NOTE_WIDTH, subsequent_indent="  ", break_on_hyphens=False)
        for label, text in sheet.notes
    ]
    return "\n".join([table, "", *notes]) if notes else table


def as_html(sheet: Sheet) -> str:
    """Return a `div` that needs no style sheet."""
    style = "text-align:right;padding-left:1em"
    headings = "".join(f'<th scope="col" style="{style}">{escape_html(text)}</th>' for text in sheet.headings)
    lines = ['<div class="mpecdemand-comparison">', '<table style="border-collapse:collapse">']
    lines.append(f"<thead><tr><td></td>{headings}</tr></thead>")
    for rows in sheet.sections:
        lines += ['<tbody style="border-top:1px solid #999">', *map(_html_row, rows), "</tbody>"]
    lines.append("</table>")
    lines += [f"<p><small><b>{escape_html(label)}</b>: {escape_html(text)}</small></p>" for label, text in sheet.notes]
    return "\n".join([*lines, "</div>"])


def as_latex(sheet: Sheet) -> str:
    """Return a booktabs `tabular`, followed by the notes. A table too large for a page is cut into several."""
    head = ["", *map(escape_latex, sheet.headings)]
    sections = [[_latex_cells(row) for row in rows] for rows in sheet.sections]
    widths = _widths(head, sections)
    if sum(widths) + GAP * len(widths) <= LINE:
        tables = _tabulars(head, sections, LINES_ON_A_PAGE)
    else:
        opening = r"{\footnotesize\setlength{\tabcolsep}{0.5em}\noindent" + "\n"
        tables = [table for panel in _panels(head, sections) for table in _tabulars(*panel, SMALL_LINES_ON_A_PAGE)]
        tables = [opening + table + r"\par}" for table in tables]
    notes = [_latex_note(f"{label}: {text}") for label, text in sheet.notes]
    return with_definitions("\n".join(["\n\\par\\medskip\n".join(tables), *notes]) + "\n")


def _html_row(row: Row) -> str:
    style = "font-weight:normal;padding-left:1.5em" if row.minor else "font-weight:bold"
    cells = "".join(
        f'<td style="text-align:right;white-space:nowrap;padding-left:1em">{escape_html(cell)}</td>'
        for cell in row.cells
    )
    return f'<tr><th scope="row" style="text-align:left;{style}">{escape_html(row.label)}</th>{cells}</tr>'


def _widths(head: Cells, sections: list[list[Cells]]) -> list[float]:
    """Return each column's width. A cell that was wrapped has a line end between its lines."""
    columns = zip(head, *(cells for rows in sections for cells in rows), strict=True)
    return [max(width(line) for cell in column for line in cell.split("\n")) for column in columns]


def _panels(head: Cells, sections: list[list[Cells]]) -> list[tuple[Cells, list[list[Cells]]]]:
    """Wrap long names if need be, and share the estimators among tables that each repeat the labels."""
    if sum(_widths(head, sections)) + SMALL_GAP * len(head) > SMALL_LINE:
        rooms = [max(room, WIDEST_HEADING) for room in _widths([""] * len(head), sections)]
        head = ["\n".join(break_lines(text, room)) for text, room in zip(head, rooms, strict=True)]
        sections = [
            [["\n".join(break_lines(label, WIDEST_LABEL)), *cells] for label, *cells in rows] for rows in sections
        ]
    widths, groups = [size + SMALL_GAP for size in _widths(head, sections)], [[0, 1]]
    for column in range(2, len(head)):
        if sum(widths[k] for k in groups[-1]) + widths[column] > SMALL_LINE:
            groups.append([0])
        groups[-1].append(column)
    return [
        ([head[k] for k in group], [[[cells[k] for k in group] for cells in rows] for rows in sections])
        for group in groups
    ]


def _tabulars(head: Cells, sections: list[list[Cells]], most_lines: int) -> list[str]:
    """A `tabular` cannot run over a page, so a long one ends before a parameter, and the next repeats the headings."""
    pages: list[list[str]] = [[]]
    used = _height(head)
    for rows in sections:
        for k, cells in enumerate(rows):
            if used >= most_lines and not cells[0].startswith(INDENT):
                pages.append([])
                used = _height(head)
            if not k or not pages[-1]:
                pages[-1].append(r"\midrule")
            pages[-1].append(_latex_row(cells))
            used += _height(cells)
    top = [rf"\begin{{tabular}}{{l{'r' * (len(head) - 1)}}}", r"\toprule", _latex_row(head)]
    return ["\n".join([*top, *lines, r"\bottomrule", r"\end{tabular}"]) for lines in pages]


def _height(cells: Cells) -> int:
    return 1 + max(cell.count("\n") for cell in cells)


def _latex_cells(row: Row) -> Cells:
    cells = map(escape_latex if row.words else _latex_numbers, row.cells)
    return [(INDENT if row.minor else "") + escape_latex(row.label), *cells]


def _latex_row(cells: Cells) -> str:
    return " & ".join([_stacked(cells[0], "t", "l"), *(_stacked(cell, "b", "r") for cell in cells[1:])]) + r" \\"


def _stacked(cell: str, baseline: str, side: str) -> str:
    if "\n" not in cell:
        return cell
    return rf"\begin{{tabular}}[{baseline}]{{@{{}}{side}@{{}}}}" + cell.replace("\n", r"\\") + r"\end{tabular}"


def _latex_note(text: str) -> str:
    words = (r"\allowbreak{}".join(break_lines(escape_latex(word), LINE)) for word in text.split())
    return rf"\par{{\footnotesize\raggedright {' '.join(words)}\par}}"


def _latex_numbers(cell: str) -> str:
    if cell == EMPTY:
        return cell
    cell = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell)
    cell = re.sub(r",(?=\d)", "{,}", cell).replace("inf", r"\infty")
    return f"${cell}$" if cell else ""
