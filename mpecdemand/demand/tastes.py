"""How tastes vary across consumers: random coefficients and demographic interactions.

Parameter p multiplies one variable of the consumer (a normal node, a demographic, or a one) and adds to the index of
one characteristic. The coefficient on that characteristic is the index, or plus or minus its exponential.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from mpecdemand.data import Data
from mpecdemand.data.rank import require_full_rank
from mpecdemand.data.terms import INTERCEPT, ONE, Terms, build_terms, parse, sources_of
from mpecdemand.demand.parameters import Parameters
from mpecdemand.errors import InputError, suggestion
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Tastes:
    """The first `dimensions` characteristics have normal nodes. `signs` is 0, or +1 or -1 where lognormal."""

    characteristics: Terms
    demographics: Terms
    dimensions: int
    signs: Array
    names: tuple[str, ...]
    characteristic_of: Array
    variable_of: Array

    def __len__(self) -> int:
        return len(self.names)

    def subset(self, keep: Array) -> "Tastes":
        """Return the tastes for the marked product rows."""
        return replace(self, characteristics=self.characteristics.subset(keep))

    def coefficients(self, theta: Array, variables: Array) -> tuple[Array, Array]:
        """Return each draw's coefficients, and the derivative of its own coefficient in each parameter.

        `variables` is (..., parameters, draws): the consumer's variable that each parameter multiplies.
        """
        loadings = np.zeros((len(self.signs), len(self)))
        loadings[self.characteristic_of, np.arange(len(self))] = theta[: len(self)]
        index = loadings @ variables
        if not self.signs.any():
            return index, variables
        lognormal = (self.signs != 0)[:, None]
        coefficients = np.where(lognormal, self.signs[:, None] * np.exp(np.minimum(index, 200)), index)
        return coefficients, variables * np.where(lognormal, coefficients, 1)[..., self.characteristic_of, :]

    def parameters(self) -> Parameters:
        """Return the parameters, started where each random coefficient moves utility by about a half."""
        values = self.characteristics.values
        spread = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.abs(values[0]))
        of_characteristic = np.where(self.signs == 0, spread, 1)[self.characteristic_of]
        demographics = np.sqrt(np.mean(self.demographics.values**2, axis=0)) if self.demographics else []
        of_variable = np.concatenate([np.ones(self.dimensions), demographics, [1]])
        scale = 1 / (of_characteristic * of_variable[self.variable_of])
        start = np.where(self.is_own_sigma, 0.5 * scale, 0)
        is_location = self.variable_of == len(of_variable) - 1
        start[is_location] = -np.log(spread[self.characteristic_of[is_location]])
        return Parameters.unbounded(self.names, start, scale)

    @property
    def is_own_sigma(self) -> Array:
        """Mark the diagonal of the Cholesky root of the coefficients' covariance."""
        return (self.variable_of == self.characteristic_of) & (self.variable_of < self.dimensions)


def build_tastes(
    data: Data, random: str | None, interactions: str | None, correlated: bool | str, lognormal: str | None
) -> Tastes:
    """Read the formulas that describe how tastes vary."""
    characteristics = build_terms(parse(random, "random", intercept=True), data.products)
    require_full_rank("`random` terms", characteristics.names, characteristics.values)
    dimensions = len(characteristics)
    together = np.full(dimensions, correlated) if isinstance(correlated, bool) else None
    together = _marked(characteristics, correlated, "correlated") if together is None else together
    characteristics, demographics, pairs = _interactions(data, interactions, characteristics)
    names = characteristics.names
    entries = [
        (f"sigma[{names[k]}]" if k == node else f"sigma[{names[k]},{names[node]}]", k, node)
        for k in range(dimensions)
        for node in range(k + 1)
        if k == node or (together[k] and together[node])
    ]
    for k, d in pairs:
        label = demographics.names[d] if names[k] == INTERCEPT else f"{names[k]}:{demographics.names[d]}"
        entries.append((f"pi[{label}]", k, dimensions + d))
    signs = _marked(characteristics, lognormal, "lognormal") * _lognormal_signs(data, characteristics, lognormal)
    entries = [(f"mu[{names[k]}]", int(k), dimensions + len(demographics)) for k in np.flatnonzero(signs)] + entries
    characteristic_of, variable_of = np.array([entry[1:] for entry in entries], int).reshape(-1, 2).T
    labels = tuple(entry[0] for entry in entries)
    return Tastes(characteristics, demographics, dimensions, signs, labels, characteristic_of, variable_of)


def _marked(characteristics: Terms, formula: bool | str | None, argument: str) -> Array:
    wanted = [str(term) for term in parse(formula, argument)]  # type: ignore[arg-type]
    for term in wanted:
        if term not in characteristics.terms:
            raise InputError(
                f"`{argument}` names '{term}', which is not in `random`. {suggestion(term, characteristics.terms)}"
            )
    return np.array([term in wanted for term in characteristics.terms], bool)


def _lognormal_signs(data: Data, characteristics: Terms, lognormal: str | None) -> Array:
    """A lognormal coefficient is positive, unless that would make consumers like higher prices."""
    signs = np.ones(len(characteristics))
    if lognormal and (uses_price := characteristics.using(data.names.price)).any():
        slopes = characteristics.slopes(data.products, str(data.names.price))
        signs[uses_price & (slopes.sum(axis=0) > 0)] = -1
    return signs


def _interactions(data: Data, formula: str | None, random: Terms) -> tuple[Terms, Terms, list[tuple[int, int]]]:
    terms = [term for term in parse(formula, "interactions") if term != ONE]
    if not terms:
        return random, build_terms([], pd.DataFrame() if data.agents is None else data.agents.table), []
    if data.agents is None:
        raise InputError("`interactions` needs the distribution of demographics. Pass Data(..., agents=...).")
    halves = [_split(term, data.products, data.agents.table) for term in terms]
    demographics = build_terms(list(dict.fromkeys(d for _, d in halves)), data.agents.table, "agents", contrasts=True)
    characteristics, pairs = random, []
    for product_part, person_part in halves:
        if str(product_part) not in characteristics.terms:
            characteristics = characteristics.joined(build_terms([product_part], data.products))
        pairs += [
            (k, d)
            for k, of_product in enumerate(characteristics.terms)
            for d, of_person in enumerate(demographics.terms)
            if (of_product, of_person) == (str(product_part), str(person_part))
        ]
    for own, kind, table in ((0, "interacted characteristics", characteristics), (1, "demographics", demographics)):
        for partner in {pair[1 - own] for pair in pairs}:
            used = [pair[own] for pair in pairs if pair[1 - own] == partner]
            require_full_rank(kind, [table.names[i] for i in used], table.values[:, used])
    return characteristics, demographics, pairs


def _split(term: Term, products: pd.DataFrame, agents: pd.DataFrame) -> tuple[Term, Term]:
    """Separate a term's product characteristics from its demographics."""
    of_product: list[Factor] = []
    of_person: list[Factor] = []
    for factor in term.factors:
        names = sources_of(Term([factor]), products) | sources_of(Term([factor]), agents)
        for name in names:
            if name in products.columns and name in agents.columns:
                raise InputError(f"'{name}' in `interactions` is a column of both products and agents. Rename one.")
            if name not in products.columns and name not in agents.columns:
                known = [*agents.columns, *products.columns]
                raise InputError(
                    f"'{name}' in `interactions` is not a column of the agents or products. {suggestion(name, known)}"
                )
        personal = {name in agents.columns for name in names}
        if len(personal) > 1:
            raise InputError(f"'{factor}' mixes products and agents. Write it as a product, as in prices:I(1/income).")
        (of_person if True in personal else of_product).append(factor)
    if not of_person:
        raise InputError(f"The interaction '{term}' has no demographic. Multiply it by a column of the agents.")
    return Term(of_product) if of_product else ONE, Term(of_person)
