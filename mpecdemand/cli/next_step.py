"""The command with which `check` ends: the comparison that it recommends, with the user's own file and flags."""

import re
import shlex
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpecdemand.cli.flags import option
from mpecdemand.cli.study import Study
from mpecdemand.data import Data
from mpecdemand.reporting.report.diagnosis import Diagnosis

BLANK = "INSTRUMENTS"


def with_command(diagnosis: Diagnosis, study: Study, flags: Mapping[str, Any]) -> Diagnosis:
    """Add the command, if there is a course to recommend. Where no model was given, it has a logit in the price."""
    advice = diagnosis.zeros._advice
    if advice is None or not advice.formulations:
        return diagnosis
    added = {} if study.sections["model"] else _logit(study.data)
    words = ["mpecdemand", "compare", str(study.source)]
    for name, value in {**flags, **added}.items():
        for one in value if isinstance(value, list) else [value]:
            words += [option(name if one else f"no_{name}")] if isinstance(one, bool) else [option(name), str(one)]
    for formulation in advice.formulations:
        words += ["-f", formulation.removesuffix("()")]
    return replace(diagnosis, command=" ".join(map(_quoted, words)), blank=BLANK if "instruments" in added else "")


def _logit(data: Data) -> dict[str, str]:
    price, product = data.names.price, data.names.product
    if price is None:
        return {"linear": "1"}
    flags = {"linear": f"1 + {_term(price)}"}
    # An effect for a product with one row would fit that row exactly.
    if product is not None and 2 * data.products[product].nunique() <= len(data):
        flags = {"linear": f"0 + {_term(price)}", "absorb": _term(product)}
    has_instruments = any(re.fullmatch(r"demand_instruments\d+", str(column)) for column in data.products)
    return flags if has_instruments else flags | {"instruments": BLANK}


def _term(column: str) -> str:
    return column if column.isidentifier() else f"`{column}`"


def _quoted(word: str) -> str:
    """Prefer double quotes, which Windows' shells read too. They do not protect the characters listed here."""
    if shlex.quote(word) == word or re.search(r'["$`!]|\\(\\|$)', word):
        return shlex.quote(word)
    return f'"{word}"'
