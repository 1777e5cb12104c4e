"""How tastes vary across consumers: random coefficients and demographic interactions.

Parameter p multiplies one variable of the consumer (a normal node, a demographic, or a one) and adds to the index of
one characteristic. The coefficient on that characteristic is the index, or plus or minus its exponential.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mpecdemand.data import Data
from mpecdemand.data.rank import require_full_rank
from mpecdemand.data.terms import INTERCEPT, ONE, Terms, build_terms, parse, split_term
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

    @property
    def taste_slice(self) -> slice:
        """The part of theta that holds these parameters."""
        return slice(0, len(self))

    @property
    def rho_slice(self) -> slice:
        """The rest of theta, which holds the nesting parameter. It is empty in a model without nests."""
        return slice(len(self), None)

    def subset(self, keep: Array) -> "Tastes":
        """Return the tastes for the marked product rows."""
        return replace(self, characteristics=self.characteristics.subset(keep))

    def coefficients(self, theta: Array, variables: Array) -> tuple[Array, Array]:
        """Return each draw's coefficients, and the derivative of its own coefficient in each parameter.

        `variables` is (..., parameters, draws): the consumer's variable that each parameter multiplies.
        """
        loadings = np.zeros((len(self.signs), len(self)))
        loadings[self.characteristic_of, np.arange(len(self))] = theta[self.taste_slice]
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

    @property
    def is_pi(self) -> Array:
        """Mark the parameters that multiply a demographic."""
        return (self.variable_of >= self.dimensions) & (self.variable_of < self.dimensions + len(self.demographics))


def build_tastes(
    data: Data, random: str | None, interactions: str | None, correlated: bool | str, lognormal: str | None
) -> Tastes:
    """Read the formulas that describe how tastes vary."""
    characteristics = build_terms(parse(random, "random", intercept=True), data.products)
    require_full_rank("`random` terms", characteristics.names, characteristics.values)
    dimensions = len(characteristics)
    if isinstance(correlated, bool):
        is_correlated = np.full(dimensions, correlated)
    else:
        is_correlated = _marked(characteristics, correlated, "correlated")
    characteristics, demographics, pairs = _interactions(data, interactions, characteristics)
    names = characteristics.names
    # Each entry is a parameter's name, its characteristic, and the consumer's variable that it multiplies.
    entries = [
        (f"sigma[{names[k]}]" if k == node else f"sigma[{names[k]},{names[node]}]", k, node)
        for k in range(dimensions)
        for node in range(k + 1)
        if k == node or (is_correlated[k] and is_correlated[node])
    ]
    for k, d in pairs:
        label = demographics.names[d] if names[k] == INTERCEPT else f"{names[k]}:{demographics.names[d]}"
        entries.append((f"pi[{label}]", k, dimensions + d))
    signs = _marked(characteristics, lognormal, "lognormal") * _lognormal_signs(data, characteristics, lognormal)
    entries = [(f"mu[{names[k]}]", int(k), dimensions + len(demographics)) for k in np.flatnonzero(signs)] + entries
    characteristic_of, variable_of = np.array([entry[1:] for entry in entries], int).reshape(-1, 2).T
    labels = tuple(entry[0] for entry in entries)
    return Tastes(characteristics, demographics, dimensions, signs, labels, characteristic_of, variable_of)


def _marked(characteristics: Terms, formula: str | None, argument: str) -> Array:
    """Mark the characteristics that a formula names."""
    wanted = [str(term) for term in parse(formula, argument)]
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
    """Return all the characteristics, the demographics, and each pi's (characteristic, demographic)."""
    terms = [term for term in parse(formula, "interactions") if term != ONE]
    if not terms:
        return random, build_terms([], pd.DataFrame() if data.agents is None else data.agents.table), []
    if data.agents is None:
        raise InputError("`interactions` needs the distribution of demographics. Pass Data(..., agents=...).")
    halves = [split_term(term, data.products, data.agents.table, "`interactions`") for term in terms]
    for term, (_, person_part) in zip(terms, halves, strict=True):
        if person_part == ONE:
            raise InputError(f"The interaction '{term}' has no demographic. Multiply it by a column of the agents.")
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
    _require_independent("interacted characteristics", characteristics, pairs)
    _require_independent("demographics", demographics, [(d, k) for k, d in pairs])
    return characteristics, demographics, pairs


def _require_independent(kind: str, terms: Terms, pairs: list[tuple[int, int]]) -> None:
    """Refuse terms that are collinear and interact with the same partner. `pairs` holds (term, partner)."""
    for partner in {partner for _, partner in pairs}:
        used = [term for term, other in pairs if other == partner]
        require_full_rank(kind, [terms.names[i] for i in used], terms.values[:, used])
