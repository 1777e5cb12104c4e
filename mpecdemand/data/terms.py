"""Formulas, evaluated by formulaic into named columns."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term, Token

from mpecdemand.data.columns import column, numbers, rows
from mpecdemand.data.formulas import Expression
from mpecdemand.errors import InputError, require_type, suggestion
from mpecdemand.runtime.arrays import Array

INTERCEPT = "Intercept"
ONE = Term([Factor("1", eval_method="literal")])


@dataclass(frozen=True)
class Terms:
    """Named columns of numbers, with the formula term and the table's columns that each came from.

    The constant and bare numeric columns need no entry in `specs`.
    """

    names: tuple[str, ...]
    values: Array
    terms: tuple[str, ...]
    sources: tuple[frozenset[str], ...]
    specs: tuple[ModelSpec, ...]

    def __len__(self) -> int:
        return len(self.names)

    def evaluate(self, table: pd.DataFrame, role: str = "products") -> Array:
        """Compute the same columns on another table, with the same categories and centring."""
        found: dict[str, Array] = {}
        for spec in self.specs:
            clean = _used_columns(list(spec.formula), table, role)
            found |= zip(spec.column_names, _materialise(spec, clean, role)[0].T, strict=True)
        pairs = zip(self.names, self.terms, strict=True)
        columns = [found[name] if name in found else _bare_values(term, table, role) for name, term in pairs]
        return np.column_stack(columns) if columns else np.empty((len(table), 0))

    def slopes(self, table: pd.DataFrame, name: str) -> Array:
        """Differentiate the columns in the table's column `name`, row by row."""
        slopes = np.zeros((len(table), len(self)))
        plain = np.array([term == name for term in self.names], dtype=bool)
        slopes[:, plain] = 1
        if (curved := self.using(name) & ~plain).any():
            at = numbers(table, name)
            step = 1e-4 * np.where(at == 0, np.abs(at).mean(), np.abs(at))
            moved = {k: self.evaluate(table.assign(**{name: at + k * step}))[:, curved] for k in (-2, -1, 1, 2)}
            slopes[:, curved] = (8 * (moved[1] - moved[-1]) - (moved[2] - moved[-2])) / (12 * step[:, None])
        return slopes

    def select(self, keep: Iterable[bool]) -> "Terms":
        """Return the marked columns."""
        at = np.flatnonzero(list(keep))
        names, terms = tuple(self.names[i] for i in at), tuple(self.terms[i] for i in at)
        return Terms(names, self.values[:, at], terms, tuple(self.sources[i] for i in at), self.specs)

    def subset(self, keep: Array) -> "Terms":
        """Return the marked rows."""
        return replace(self, values=self.values[keep])

    def joined(self, other: "Terms") -> "Terms":
        """Return these columns, followed by those of `other` that are new."""
        new = other.select(name not in self.names for name in other.names)
        values = np.hstack([self.values, new.values])
        return Terms(
            self.names + new.names, values, self.terms + new.terms, self.sources + new.sources, self.specs + new.specs
        )

    def using(self, name: str | None) -> Array:
        """Mark the columns that are computed from the table's column `name`."""
        return np.array([name in sources for sources in self.sources], dtype=bool)


def parse(formula: str | None, argument: str, intercept: bool = False) -> list[Term]:
    """Split a formula into terms in the order written, with the constant first."""
    require_type(argument, formula, str | None, "a formula such as 'a + b'")
    if formula is None or not formula.strip():
        return []
    try:
        parsed = Formula(formula, _parser=DefaultFormulaParser(include_intercept=intercept), _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"Cannot read {argument}={formula!r}: {reason}. Join terms with +, and put a name with spaces or symbols "
            "in backticks, as in 'x + `unit price`'."
        ) from error
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"{argument}={formula!r} must list terms only, with no '~' or '|'.")
    _refuse_bare_powers(formula, argument)
    return sorted(parsed, key=lambda term: term != ONE)


def _refuse_bare_powers(formula: str, argument: str) -> None:
    """In a formula x**2, x^2, x*x and x:x are all just x, so the square that was meant would be silently lost."""
    tokens = list(tokenize(formula))
    for left, operator, right in zip(tokens, tokens[1:], tokens[2:], strict=False):
        if left.kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
            continue
        is_power = operator.token in ("**", "^")
        if is_power or (operator.token in ("*", ":") and right.token == left.token):
            raise InputError(
                f"In {argument}={formula!r}, {left.token}{operator.token}{right.token} means just {left.token}, by the "
                f"rules of formulas. For a power, write I({left.token}**{right.token if is_power else 2})."
            )


def lookup(name: str) -> Term:
    """Return the term that is just this column."""
    return Term([Factor(name, eval_method="lookup")])


def sources_of(term: Term, table: pd.DataFrame | None = None) -> frozenset[str]:
    """Return the columns that a term reads. A table resolves names that formulaic takes for its own functions."""
    names = set()
    for factor in term.factors:
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            names.add(factor.expr)
        elif factor.eval_method is Factor.EvalMethod.PYTHON:
            names |= Expression(factor.expr).sources([] if table is None else table.columns)
    return frozenset(names)


def split_term(term: Term, products: pd.DataFrame, agents: pd.DataFrame, where: str) -> tuple[Term, Term]:
    """Separate a term's product characteristics from its demographics. A part with no factors is the constant."""
    of_product: list[Factor] = []
    of_person: list[Factor] = []
    for factor in term.factors:
        names = sources_of(Term([factor]), products) | sources_of(Term([factor]), agents)
        for name in sorted(names):
            if name in products.columns and name in agents.columns:
                raise InputError(f"'{name}' in {where} is a column of both products and agents. Rename one.")
            if name not in products.columns and name not in agents.columns:
                hint = suggestion(name, [*agents.columns, *products.columns])
                raise InputError(f"'{name}' in {where} is not a column of the agents or products. {hint}")
        if names.isdisjoint(agents.columns):
            of_product.append(factor)
        elif names.isdisjoint(products.columns):
            of_person.append(factor)
        else:
            raise InputError(
                f"'{factor}' in {where} reads both the products and the agents. Write it as one factor from each, as "
                "in prices:I(1/income)."
            )
    return Term(of_product) if of_product else ONE, Term(of_person) if of_person else ONE


def build_terms(terms: Sequence[Term], table: pd.DataFrame, role: str = "products", contrasts: bool = False) -> Terms:
    """Evaluate terms on a table. With `contrasts`, categories lose their first level, as with a constant."""
    if not terms:
        return Terms((), np.empty((len(table), 0)), (), (), ())
    if all(_is_bare(term, table) for term in terms):
        texts = tuple(map(str, terms))
        values = np.array([_bare_values(text, table, role) for text in texts]).T
        names = tuple(INTERCEPT if text == "1" else text for text in texts)
        return Terms(names, values, texts, tuple(map(sources_of, terms)), ())
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            Expression(factor.expr).refuse_caret(factor.expr)
    implied = [ONE] if contrasts and ONE not in terms else []
    clean = _used_columns(terms, table, role)
    values, spec = _materialise(ModelSpec(formula=SimpleFormula([*implied, *terms], _ordering="none")), clean, role)
    owners = [term for term, columns in spec.term_indices.items() for _ in columns]
    sources = {term: sources_of(term, table) for term in spec.term_indices}
    built = Terms(
        tuple(spec.column_names), values, tuple(map(str, owners)), tuple(sources[term] for term in owners), (spec,)
    )
    return built.select(term not in implied for term in owners) if implied else built


def _is_bare(term: Term, table: pd.DataFrame) -> bool:
    """Whether a term is the constant or a numeric column, which formulaic would only copy, slowly."""
    name = str(term)
    return term == ONE or (name.isidentifier() and name in table.columns and table[name].dtype.kind in "iuf")


def _bare_values(term: str, table: pd.DataFrame, role: str) -> Array:
    return np.ones(len(table)) if term == "1" else numbers(table, term, role)


def _used_columns(terms: Sequence[Term], table: pd.DataFrame, role: str) -> pd.DataFrame:
    names = sorted(set().union(*(sources_of(term, table) for term in terms)))
    bare = {factor.expr for term in terms for factor in term.factors}
    used = {}
    for name in names:
        values = column(table, name, role)
        if isinstance(values.dtype, pd.CategoricalDtype):
            values = values.cat.remove_unused_categories()
        elif name in bare and (values.dtype.kind == "M" or isinstance(values.dtype, pd.PeriodDtype)):
            # Dates are labels, as they are in a text file.
            values = values.astype("category").cat.rename_categories(lambda date: str(date).removesuffix(" 00:00:00"))
        elif name in bare and values.dtype.kind == "O" and _mostly_numbers(values):
            # Numbers typed as text would otherwise turn silently into one dummy for each value.
            if isinstance(values.iloc[0], str) and np.isfinite(numbers(table, name, role)).all():
                raise InputError(
                    f"Column '{name}' of the {role} table holds numbers as text. Convert it to numbers, or write "
                    f"C({name}) for dummies."
                )
            values = pd.Series(numbers(table, name, role))
        elif values.dtype.kind == "i" and _is_multiplied(name, terms, table):
            values = values.astype(float)
        used[name] = values.array
    return pd.DataFrame(used, index=table.index, copy=False)


def _is_multiplied(name: str, terms: Sequence[Term], table: pd.DataFrame) -> bool:
    """Integers overflow silently in a term like I(population**3). Labels and masks must stay integers."""
    factors = {factor for term in terms for factor in term.factors if factor.eval_method is Factor.EvalMethod.PYTHON}
    if not any("*" in factor.expr for factor in factors):
        return False
    code = " ".join(factor.expr for factor in factors if name in sources_of(Term([factor]), table))
    return "*" in code and not re.search(r"[&|^~<>]|\b(C|str|hashed)\b", code)


def _mostly_numbers(values: pd.Series) -> bool:
    distinct = pd.Series(values.unique()).astype(str).str.replace(r"[,$%\s]", "", regex=True)
    return bool(pd.to_numeric(distinct, errors="coerce").notna().mean() > 0.5)


def _materialise(spec: ModelSpec, table: pd.DataFrame, role: str) -> tuple[Array, ModelSpec]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(table.reset_index(drop=True), context={}, output="numpy", na_action="ignore")
        values = np.array(matrix, dtype=float).reshape(len(table), -1)
    except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
        if isinstance(error.__cause__, MemoryError):
            raise error.__cause__ from None
        dates = [name for name, dtype in table.dtypes.items() if dtype.kind == "M"]
        hint = f" '{dates[0]}' holds dates. Its year, as a number, is I({dates[0]}.dt.year)." if dates else ""
        raise InputError(f"Cannot evaluate '{spec.formula}' on the {role} table: {error}{hint}") from error
    if not np.isfinite(values).all():
        first = np.argmin(np.isfinite(values).all(axis=0))
        raise InputError(
            f"The term '{matrix.model_spec.column_names[first]}' is missing or infinite in "
            f"{rows(table, ~np.isfinite(values[:, first]))} of the {role} table. Change the term or those rows."
        )
    return values, matrix.model_spec
