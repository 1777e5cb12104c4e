"""Formulas that stand for one column of numbers, such as "population / 4", and the Python allowed in them."""

import ast
from collections.abc import Collection
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from mpecdemand.errors import InputError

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
BUILTINS = {function.__name__: function for function in (abs, bool, float, int, round, str)}


class Expression:
    """Python in the columns of a table. A name with spaces or symbols goes in backticks."""

    def __init__(self, code: str) -> None:
        self._aliases: dict[str, str] = {}
        self.tree = ast.parse(sanitize_variable_names(code.strip(), {}, self._aliases), mode="eval")

    @classmethod
    def of(cls, text: str) -> "Expression | None":
        """Parse text as a formula, or return None if it can only be a column's name."""
        if text.replace(".", "_").isidentifier():
            return None
        try:
            return cls(text)
        except (SyntaxError, ValueError):
            return None

    def sources(self, columns: Collection[str] = ()) -> set[str]:
        """Return the columns that it reads. `columns` resolves names that formulaic takes for its own functions."""
        return {self._column(node) for node in self._variables()} - (TRANSFORMS.keys() | BUILTINS).difference(columns)

    def filled(self) -> set[str]:
        """Return the columns that it reads only through `fillna`, and which may therefore have gaps."""
        methods = (node for node in ast.walk(self.tree) if isinstance(node, ast.Attribute) and node.attr == "fillna")
        filled = {inner for method in methods for inner in ast.walk(method.value)}
        elsewhere = {self._column(node) for node in self._variables() if node not in filled}
        return {self._column(node) for node in self._variables()} - elsewhere

    def is_plain(self, columns: Collection[str]) -> bool:
        """Say whether it is made of columns, constants, operators and known functions alone."""

        def plain(node: ast.AST) -> bool:
            if isinstance(node, ast.Name):
                return node.id in FUNCTIONS or self._column(node) in columns
            if isinstance(node, ast.Attribute):
                return isinstance(node.value, ast.Name) and node.attr in MEMBERS.get(node.value.id, ())
            if isinstance(node, ast.Call):
                return known(node.func) and all(map(plain, [*node.args, *node.keywords]))
            return isinstance(node, SYNTAX) and all(map(plain, ast.iter_child_nodes(node)))

        def known(function: ast.AST) -> bool:
            if isinstance(function, ast.Attribute):
                return plain(function) or (function.attr in METHODS and plain(function.value))
            return isinstance(function, ast.Name) and function.id in FUNCTIONS

        return plain(self.tree)

    def refuse_caret(self, text: str) -> None:
        """Refuse ^ next to a number. In Python it is not a power: 10^6 is 12."""
        for node in ast.walk(self.tree):
            is_caret = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
            if is_caret and any(isinstance(side, ast.Constant) for side in ast.iter_child_nodes(node)):
                raise InputError(f"In '{text}', ^ is not a power. For a power, write ** in place of ^.")

    def evaluate(self, columns: dict[str, Any]) -> Any:
        """Compute it from these columns, by name. The caller checks `is_plain` first."""
        variables = {node.id: columns[name] for node in self._variables() if (name := self._column(node)) in columns}
        with np.errstate(all="ignore"):
            return eval(compile(self.tree, "<formula>", "eval"), TRANSFORMS | variables)

    def _variables(self) -> list[ast.Name]:
        called = {node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Name) and node not in called]

    def _column(self, node: ast.Name) -> str:
        return self._aliases.get(node.id, node.id)
