"""A saved model's formulas. Their values are in the file, so loading reads them and never evaluates them.

A counterfactual does evaluate them, as for log(prices) at new prices. Formulas are Python, so a file opens only if
they keep to arithmetic and known functions, or if the user trusts it.
"""

import ast
from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor, Term
from formulaic.utils.code import sanitize_variable_names

from mpecdemand.errors import InputError
from mpecdemand.model.model import Model
from mpecdemand.model.terms import build_terms, parse, sources_of

FUNCTIONS = frozenset(
    {"C", "I", "Q", "Diff", "Helmert", "Poly", "Sum", "Treatment", "abs", "bool", "float", "int", "round", "str"}
    | {"bs", "cc", "cr", "cs", "center", "hashed", "lag", "poly", "scale", "standardize"}
    | {"exp", "exp2", "exp10", "log", "log2", "log10"}
)
METHODS = frozenset(
    {"abs", "astype", "between", "clip", "fillna", "isin", "max", "mean", "median", "min", "std", "sum"}
)
MEMBERS = {
    "contr": {"SAS", "diff", "helmert", "poly", "sum", "treatment"},
    "np": {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
    | {"clip", "e", "inf", "isin", "max", "mean", "median", "min", "pi", "round", "std", "sum", "where"},
}
SYNTAX = (
    *(ast.Expression, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.Load, ast.IfExp),
    *(ast.BinOp, ast.operator, ast.UnaryOp, ast.unaryop, ast.BoolOp, ast.boolop, ast.Compare, ast.cmpop),
)
NOT_FORMULAS = ("nests", "clusters")


class SavedSpec:
    """Stands in for formulaic's `ModelSpec`, which is made again from the model's own table when first needed."""

    def __init__(self, terms: list[list[list[str]]], columns: list[str]) -> None:
        self.formula = [Term([Factor(text, eval_method=method) for text, method in term]) for term in terms]
        self.column_names = tuple(columns)
        self.table: pd.DataFrame | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._spec, name)

    @cached_property
    def _spec(self) -> ModelSpec:
        spec = None if self.table is None else build_terms(self.formula, self.table).specs[0]
        if spec is None or tuple(spec.column_names) != self.column_names:
            raise InputError(f"The saved terms {self.formula} cannot be computed again as they were. Fit again.")
        return spec


def spec_parts(spec: ModelSpec | SavedSpec) -> dict[str, Any]:
    """Return the arguments of `SavedSpec`."""
    terms = [[[factor.expr, factor.eval_method.value] for factor in term.factors] for term in spec.formula]
    return {"terms": terms, "columns": list(spec.column_names)}


def attach(model: Model, specs: list[SavedSpec], trusted: bool) -> None:
    """Check a loaded model's formulas, and give each the table that it was first evaluated on."""
    data = model.input_data
    tables = [data.products] if data.agents is None else [data.products, data.agents.table]
    columns = {name for table in tables for name in table.columns}
    for code in () if trusted else _code_in(model, specs):
        if not is_plain(code, columns):
            raise InputError(
                f"The saved model has the term {code!r}, which goes beyond arithmetic and the usual transformations, "
                "and would run as Python in a counterfactual. If you trust the file, use load(path, trusted=True)."
            )
    for spec in specs:
        for table in tables:
            if all(sources_of(term, table) <= set(table.columns) for term in spec.formula):
                spec.table = table
                break


def is_plain(code: str, columns: Collection[str]) -> bool:
    """Say whether a formula's factor is made of columns, constants, operators and known functions alone."""
    aliases: dict[str, str] = {}
    tree = ast.parse(sanitize_variable_names(code, {}, aliases), mode="eval")

    def plain(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in FUNCTIONS or aliases.get(node.id, node.id) in columns
        if isinstance(node, ast.Attribute):
            return isinstance(node.value, ast.Name) and node.attr in MEMBERS.get(node.value.id, ())
        if isinstance(node, ast.Call):
            return known(node.func) and all(map(plain, [*node.args, *node.keywords]))
        return isinstance(node, SYNTAX) and all(map(plain, ast.iter_child_nodes(node)))

    def known(function: ast.AST) -> bool:
        if isinstance(function, ast.Attribute):
            return plain(function) or (function.attr in METHODS and plain(function.value))
        return isinstance(function, ast.Name) and function.id in FUNCTIONS

    return plain(tree)


def _code_in(model: Model, specs: list[SavedSpec]) -> Iterator[str]:
    """The arguments count too, since a new model can be built from them."""
    terms = [term for spec in specs for term in spec.formula]
    for name, text in model.arguments.items():
        if isinstance(text, str) and name not in NOT_FORMULAS:
            terms += parse(text, name)
    return (factor.expr for term in terms for factor in term.factors if factor.eval_method is Factor.EvalMethod.PYTHON)
