"""A sheet of cells as text, HTML and LaTeX."""

import re
import textwrap

from mpecdemand.comparison.sheet import EMPTY, Row, Sheet
from mpecdemand.escaping import escape_html, escape_latex

NOTE_WIDTH = 100


def as_text(sheet: Sheet) -> str:
    """Return aligned columns, with a rule between sections."""
    blocks = [[["", *sheet.headings]]]
    blocks += [[["  " * row.minor + row.label, *row.cells] for row in rows] for rows in sheet.sections]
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
    """Return a booktabs `tabular`, followed by the notes."""
    lines = [rf"\begin{{tabular}}{{l{'r' * len(sheet.headings)}}}", r"\toprule"]
    lines.append(" & ".join(["", *map(escape_latex, sheet.headings)]) + r" \\")
    for rows in sheet.sections:
        lines += [r"\midrule", *map(_latex_row, rows)]
    lines += [r"\bottomrule", r"\end{tabular}"]
    lines += [rf"\par{{\footnotesize {escape_latex(f'{label}: {text}')}\par}}" for label, text in sheet.notes]
    return "\n".join(lines) + "\n"


def _html_row(row: Row) -> str:
    style = "font-weight:normal;padding-left:1.5em" if row.minor else "font-weight:bold"
    cells = "".join(
        f'<td style="text-align:right;white-space:nowrap;padding-left:1em">{escape_html(cell)}</td>'
        for cell in row.cells
    )
    return f'<tr><th scope="row" style="text-align:left;{style}">{escape_html(row.label)}</th>{cells}</tr>'


def _latex_row(row: Row) -> str:
    cells = map(escape_latex if row.words else _latex_numbers, row.cells)
    return " & ".join([r"\quad " * row.minor + escape_latex(row.label), *cells]) + r" \\"


def _latex_numbers(cell: str) -> str:
    if cell == EMPTY:
        return cell
    cell = re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell)
    cell = re.sub(r",(?=\d)", "{,}", cell).replace("inf", r"\infty")
    return cell and f"${cell}$"
