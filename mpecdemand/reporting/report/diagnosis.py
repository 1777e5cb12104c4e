"""What a data set holds, and which estimators can take it."""

import inspect
import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mpecdemand.data import Data
from mpecdemand.errors import InputError, SolveError, listing
from mpecdemand.model.model import Model
from mpecdemand.reporting.zeros import ZeroDiagnosis, diagnose_zeros
from mpecdemand.runtime.arrays import Array
from mpecdemand.runtime.wrapping import printable, wrapped

# These are listed as suitable only with consumer data, although some can be fitted without.
FOR_CONSUMERS = "CLEER", "ConformantGMM", "MDLE", "MicroGMM", "MixedLogit", "ScoreGMM", "ShareConstrained"


@dataclass(frozen=True)
class Verdict:
    """A formulation with its default settings, and what stops it from declaring its program, if anything does."""

    name: str
    purpose: str
    obstacle: str | None


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """Facts about the data as (label, text), their zeros, and which estimators can fit the model named in `basis`.

    `command` runs the course that is recommended for the zeros, in a shell. `blank` is a word in it to replace.
    """

    facts: tuple[tuple[str, str], ...]
    zeros: ZeroDiagnosis
    verdicts: tuple[Verdict, ...]
    basis: str
    command: str = ""
    blank: str = ""

    @property
    def advice(self) -> str:
        """What to do about the zeros. It is empty if there are none."""
        if (advice := self.zeros._advice) is None:
            return ""
        sentences, named = [advice.text], [one.partition("(")[0] for one in advice.formulations if one.endswith("()")]
        if stopped := [verdict.name for verdict in self.verdicts if verdict.obstacle and verdict.name in named]:
            sentences.append(f"First see what the list of estimators says is missing for {listing(stopped)}.")
        if self.blank:
            sentences.append(f"Replace {self.blank} with columns that move the price but not demand, such as a cost.")
        return " ".join(sentences)

    def __repr__(self) -> str:
        sections = [_aligned(self.facts), self.zeros._description()]
        suited = [(verdict.name, verdict.purpose) for verdict in self.verdicts if verdict.obstacle is None]
        stopped: dict[str, list[str]] = {}
        for verdict in self.verdicts:
            if verdict.obstacle is not None:
                # Remove the formulation's name, so that those with the same reason are listed together.
                reason = re.sub(rf"^{verdict.name} (\w)", lambda match: match[1].upper(), verdict.obstacle)
                stopped.setdefault(reason, []).append(verdict.name)
        sections.append(f"These apply, judged on {self.basis}:\n{_aligned(suited, '  ') or '  None.'}")
        if stopped:
            reasons = (f"  {', '.join(names)}\n{wrapped(reason, ' ' * 6)}" for reason, names in stopped.items())
            sections.append("These need something more:\n" + "\n".join(reasons))
        if advice := self.zeros._advice:
            sections += [wrapped(self.advice, "What to do: "), self.command or advice.call]
        return printable("\n\n".join(filter(None, sections)))


def diagnose(subject: Data | Model, formulations: Mapping[str, type]) -> Diagnosis:
    """Describe the data, and ask each formulation to declare its program. Without a model, use a plain logit."""
    data = subject if isinstance(subject, Data) else subject.data
    model = subject if isinstance(subject, Model) else _plain_logit(data)
    basis = "this model" if model is subject else "a plain logit, since no model was given"
    verdicts = tuple(_verdict(name, kind, model) for name, kind in formulations.items())
    return Diagnosis(tuple(_facts(data)), diagnose_zeros(data), verdicts, basis)


def _plain_logit(data: Data) -> Model:
    price = data.names.price
    prices = np.zeros(1) if price is None else pd.to_numeric(data.products[price]).to_numpy(float, na_value=np.nan)
    usable = np.isfinite(prices).all() and np.ptp(prices) > 0
    return Model(data, linear=f"1 + `{price}`" if usable else "1", endogenous="", instruments="0")


def _verdict(name: str, kind: type, model: Model) -> Verdict:
    purpose = (inspect.getdoc(kind) or "").partition("\n")[0]
    if name in FOR_CONSUMERS and model.data.consumers is None:
        obstacle = "Made for sampled consumers and their choices, and none were given. Pass Data(..., consumers=...)."
        return Verdict(name, purpose, obstacle)
    try:
        kind().build(model)
    except (InputError, SolveError) as error:
        return Verdict(name, purpose, str(error))
    return Verdict(name, purpose, None)


def _facts(data: Data) -> list[tuple[str, str]]:
    names, sales, table = data.names, data.sales, data.products
    facts = [("Rows", f"{len(data):,}"), ("Markets", f"{len(data.markets):,}, by {' and '.join(names.market)}")]
    if names.product is not None:
        facts.append(("Products", f"{table[names.product].nunique():,}, by {names.product}"))
    facts.append(("Products a market", _range_and_median(data.product_counts)))
    if names.firm is not None:
        facts.append(("Firms", f"{table[names.firm].nunique():,}, by {names.firm}"))
    facts.append(("Market size", "not given" if sales.sizes is None else _range_and_median(sales.sizes)))
    facts.append(("Outside share", "not known" if sales.shares is None else _range_and_median(sales.shares.outside)))
    if names.price is None:
        facts.append(("Price", "no column is named as the price"))
    elif len(prices := pd.to_numeric(table[names.price]).dropna()):
        facts.append(("Price", f"{_range_and_median(prices.to_numpy(float))}, in {names.price}"))
    if len(gaps := table.columns[table.isna().any()]):
        facts.append(("Missing values", listing((f"{name} ({table[name].isna().sum():,})" for name in gaps), 12)))
    for label, people in ("Agents", data.agents), ("Consumers", data.consumers):
        if people is not None:
            traits = listing((name for name in people.table if name not in names.market), 12)
            facts.append((label, f"{len(people.table):,} in {len(np.unique(people.market_of)):,} markets: {traits}"))
    return facts


def _range_and_median(values: Array) -> str:
    ends = values.min(), np.median(values), values.max()
    low, middle, high = (f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}" for value in ends)
    return low if low == high else f"{low} to {high}, median {middle}"


def _aligned(pairs: tuple[tuple[str, str], ...] | list[tuple[str, str]], indent: str = "") -> str:
    width = max((len(label) for label, _ in pairs), default=0) + 2
    return "\n".join(wrapped(text, f"{indent}{label:<{width}}") for label, text in pairs)
