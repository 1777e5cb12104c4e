"""A saved model's formulas. Their values are in the file, so loading reads them and never evaluates them.

A counterfactual does evaluate them, as for log(prices) at new prices. Formulas are Python, so a file opens only if
they keep to arithmetic and known functions, or if the user trusts it.
"""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import Any

import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor, Term

from mpecdemand.data.formulas import Expression
from mpecdemand.data.terms import build_terms, parse, sources_of
from mpecdemand.errors import InputError
from mpecdemand.model.model import Model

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
    unsafe = [] if trusted else [code for code in _code_in(model, specs) if not is_plain(code, columns)]
    if unsafe:
        raise InputError(
            f"The saved model has the term {unsafe[0]!r}, which goes beyond arithmetic and the usual transformations, "
            "and would run as Python in a counterfactual. If you trust the file, use load(path, trusted=True)."
        )
    for spec in specs:
        for table in tables:
            if all(sources_of(term, table) <= set(table.columns) for term in spec.formula):
                spec.table = table
                break


def is_plain(code: str, columns: Collection[str]) -> bool:
    """Say whether a formula's factor is made of columns, constants, operators and known functions alone."""
    return Expression(code).is_plain(columns)


def _code_in(model: Model, specs: list[SavedSpec]) -> Iterator[str]:
    """Return the Python code in the formulas, and in the model's arguments, from which a new model can be built."""
    terms = [term for spec in specs for term in spec.formula]
    for name, text in model.arguments.items():
        if isinstance(text, str) and name not in NOT_FORMULAS:
            terms += parse(text, name)
    return (factor.expr for term in terms for factor in term.factors if factor.eval_method is Factor.EvalMethod.PYTHON)
