"""Lay a program out as a paper would: the objective, the variables, the constraints, and then the notation."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.formulas import MOST_LISTED, Writer
from mpecdemand.algebra.notation import Latex, Text
from mpecdemand.algebra.program import Block, Program
from mpecdemand.errors import InputError, counted, listing
from mpecdemand.runtime.latex import break_lines, width, with_definitions
from mpecdemand.runtime.wrapping import printable, wrapped

WIDTH = 100
# In ems: the line of LaTeX's `article` at 10 to 12 points, less the headings.
LATEX_WIDTH = 27.0


@dataclass(frozen=True)
class Line:
    """Mathematics, and a remark in words beside it."""

    mathematics: str
    remark: str = ""


def sizes(program: Program) -> dict[str, int]:
    """Count the variables, the constraints, and the non-zeros of the Jacobian and of one triangle of the Hessian."""
    nlp = NLP(program)
    return {
        "variables": nlp.n,
        "constraints": nlp.m,
        "jacobian_nonzeros": len(nlp.jacobian_pattern[0]),
        "hessian_nonzeros": len(nlp.hessian_pattern[0]),
    }


def in_order(programs: Sequence[Program]) -> str:
    """Return several programs in plain text. A symbol is explained once, and a repeated program is not written out."""
    if len(programs) == 1:
        return str(programs[0])
    texts, explained = [], set[tuple[str, str]]()
    for number, program in enumerate(programs):
        is_repeat = number and program.constraint_blocks is programs[number - 1].constraint_blocks
        text = "\n".join(_title(program)) if is_repeat else as_text(program, explained)
        texts.append(f"Program {number + 1} of {len(programs)}: {text}")
    return printable("\n\n".join(texts))


def as_text(program: Program, explained: set[tuple[str, str]] | None = None) -> str:
    """Return the program in plain text. It leaves out the meanings that are `explained`, and adds its own to those."""
    writer, explained = Writer(program, Text()), set() if explained is None else explained
    sections = _sections(writer)
    remarked = [len(line.mathematics) for lines in sections.values() for line in lines if line.remark]
    column = max((length for length in remarked if length <= WIDTH // 2), default=0)
    rows = [
        f"  {'' if k else heading:<12}{line.mathematics:<{column}}    {line.remark}".rstrip()
        for heading, lines in sections.items()
        for k, line in enumerate(lines)
    ]
    meanings = _meanings(writer)
    symbols = {
        _with_shape(writer, name): meaning for name, meaning in meanings.items() if (name, meaning) not in explained
    }
    explained.update(meanings.items())
    column = min(max(map(len, symbols), default=0), WIDTH // 4)
    glossary = [wrapped(meaning, f"  {symbol:<{column}}  ", WIDTH) for symbol, meaning in symbols.items()]
    notes = [_size(program)]
    if data := [_with_shape(writer, name) for name in writer.shapes if name not in meanings]:
        notes.insert(0, f"Data: {', '.join(data)}.")
    notes = [textwrap.fill(note, WIDTH, initial_indent="  ", subsequent_indent="    ") for note in notes]
    return "\n\n".join("\n".join(lines) for lines in (_title(program), rows, glossary, notes) if lines)


def _title(program: Program) -> list[str]:
    return [program.name, wrapped(program.about, "  ", WIDTH)] if program.about else [program.name]


def as_latex(program: Program, symbols: bool) -> str:
    """Return the program as an `aligned` environment that fits the line of a page."""
    writer = Writer(program, Latex())
    sections, words = _sections(writer), writer.notation.words
    meanings = _meanings(writer) if symbols else {}
    sections["symbols"] = [Line(_with_shape(writer, name), meaning) for name, meaning in meanings.items()]
    data = [_with_shape(writer, name) for name in writer.shapes if name not in meanings]
    sections["data"] = [Line(r",\; ".join(data[k : k + 3])) for k in range(0, len(data), 3)]
    if program.about:
        sections["source"] = [Line(words(program.about).replace(",", "{,}"))]
    sections = {
        heading: [Line(line.mathematics, line.remark and words(line.remark).replace(",", "{,}")) for line in lines]
        for heading, lines in sections.items()
    }
    every = [line for lines in sections.values() for line in lines]
    widest = max(width(line.mathematics, True) for line in every) + max(width(line.remark, True) for line in every)
    lay_out = _side_by_side if widest + 1 <= LATEX_WIDTH else _wrapped
    rows = [
        ("" if k else rf"\text{{{heading}}} \quad ") + f"& {row}"
        for heading, lines in sections.items()
        for k, row in enumerate(row for line in lines for row in lay_out(line))
    ]
    return with_definitions("\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}")


def _side_by_side(line: Line) -> list[str]:
    return [f"{line.mathematics} && {line.remark}" if line.remark else line.mathematics]


def _wrapped(line: Line) -> list[str]:
    """With no room for a column of remarks, each follows its formula, and a long line goes on below."""
    whole = rf"{line.mathematics} \qquad {line.remark}" if line.remark else line.mathematics
    if width(whole, True) <= LATEX_WIDTH:
        return [whole]
    # A remark of many words may start beside a short formula, but a short one is not torn apart.
    is_apart = line.remark and width(line.remark, True) <= LATEX_WIDTH - 2
    first, *others = break_lines(line.mathematics if is_apart else whole, LATEX_WIDTH - 2, True)
    if is_apart:
        others.append(line.remark)
    return [first, *(rf"\qquad {{}}{row}" for row in others)]


def _size(program: Program) -> str:
    """A program whose derivatives would not fit in memory still prints."""
    try:
        variables, constraints, jacobian, hessian = sizes(program).values()
    except InputError as error:
        return str(error)
    return (
        f"Size: {counted(variables, 'variable')}, {counted(constraints, 'constraint')}, "
        f"{counted(jacobian, 'non-zero')} in the Jacobian and {hessian:,} in the Hessian."
    )


def _sections(writer: Writer) -> dict[str, list[Line]]:
    program, name = writer.program, writer.notation.name
    variables = [block for block in program.variable_blocks.values() if len(block.labels)]
    objective = Line(writer.write(program.objective))
    constraints = [
        Line(_between(writer, writer.write(b.expression), b.lower, b.upper), f"{b.name} ({len(b.labels):,})")
        for b in program.constraint_blocks.values()
        if len(b.labels)
    ]
    return {
        "minimise": [objective],
        "over": [Line(name(block.name), _members(block)) for block in variables],
        "subject to": constraints + [line for block in variables for line in _bounds(writer, block)],
        "where": [
            Line(f"{name(defined)} = {writer.spell_out(expression)}")
            for defined, (expression, labels) in program.definitions.items()
            if len(labels)
        ],
    }


def _members(block: Block) -> str:
    count = counted(len(block.labels), "variable")
    return f"{count}: {listing(block.labels, 3)}" if isinstance(block.labels[0], str) else count


def _bounds(writer: Writer, block: Block) -> list[Line]:
    """Bounds on a few variables are given one by one, and others as vectors."""
    notation, name = writer.notation, writer.notation.name(block.name)
    bounded = np.flatnonzero(np.isfinite(block.lower) | np.isfinite(block.upper))
    alike = len(bounded) and np.all(block.lower == block.lower[0]) and np.all(block.upper == block.upper[0])
    if alike or len(bounded) > MOST_LISTED or (len(bounded) and not isinstance(block.labels[0], str)):
        for end, word, side in ("min", "lower", block.lower), ("max", "upper", block.upper):
            writer.propose(side, f"{block.name}_{end}", f"the {word} bounds on {block.name}")
        return [Line(_between(writer, name, block.lower, block.upper), f"bounds ({len(bounded):,})")]
    entries = {k: notation.write("entries", name, notation.words(str(block.labels[k]))) for k in bounded}
    return [Line(_between(writer, entry, block.lower[[k]], block.upper[[k]])) for k, entry in entries.items()]


def _between(writer: Writer, middle: str, lower: np.ndarray, upper: np.ndarray) -> str:
    write = writer.notation.write
    if np.array_equal(lower, upper):
        return f"{middle} = {writer.constant(lower)}"
    if not np.isfinite(lower).any():
        return write("at_most", middle, writer.constant(upper))
    if not np.isfinite(upper).any():
        return write("at_least", middle, writer.constant(lower))
    return write("at_most", write("at_most", writer.constant(lower), middle), writer.constant(upper))


def _meanings(writer: Writer) -> dict[str, str]:
    """Return the meaning of each symbol that was written and has one: variables, definitions, functions, data."""
    program = writer.program
    variables = [name for name, block in program.variable_blocks.items() if len(block.labels)]
    definitions = [name for name, (_, labels) in program.definitions.items() if len(labels)]
    known = writer.meanings | program.meanings
    return {
        name: known[name] for name in (*variables, *definitions, *writer.functions, *writer.shapes) if name in known
    }


def _with_shape(writer: Writer, name: str) -> str:
    notation = writer.notation
    if (shape := writer.shapes.get(name)) is None or shape == (1,):
        return notation.name(name)
    size = notation.write("shape", *map(str, shape)) if len(shape) > 1 else str(shape[0])
    return notation.write("matrix", notation.name(name), f"({size})")
