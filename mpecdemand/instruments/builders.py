"""Instruments from the other products of a market: sums of their characteristics, and distances from them.

No pair of products is ever listed, so memory is linear in the rows however large a market is.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, product

import numpy as np
import pandas as pd

from mpecdemand.data import Data
from mpecdemand.data.columns import groups, numbers
from mpecdemand.data.reading import Source, read_table
from mpecdemand.data.terms import ONE, Terms, build_terms, parse
from mpecdemand.errors import InputError, listing, require_choice, require_flag
from mpecdemand.model.effects import FixedEffects
from mpecdemand.runtime.arrays import Array


def blp_instruments(
    products: Data | Source,
    characteristics: str,
    *,
    predict: Mapping[str, str] | None = None,
    absorb: str | None = None,
    by_firm: bool = True,
) -> pd.DataFrame:
    """Return the sums of characteristics over a firm's other products, and over its rivals' (BLP 1995).

    Join the table to the products, and name its columns in `Model(instruments=...)`.
    The columns are `blp_own_x` and then `blp_rival_x` for each term x, under the products' index. There are no `own`
    columns when no firm has two products in a market.

    Args:
        products: `Data`, or a table with `market_ids` and optionally `firm_ids`.
        characteristics: A formula. Write 1 among its terms to count the products.
        predict: For each endogenous column, a formula of exogenous ones. Its least squares prediction replaces it.
        absorb: Fixed effects in those predictions.
        by_firm: False counts every other product as a rival.
    """
    markets = _Markets.read(products, by_firm)
    x = markets.characteristics(characteristics, predict, absorb)
    return markets.table("blp", x.names, lambda group: _totals(group, x.values) - x.values)


def differentiation_instruments(
    products: Data | Source,
    characteristics: str,
    *,
    version: str = "local",
    interact: bool = False,
    predict: Mapping[str, str] | None = None,
    absorb: str | None = None,
    by_firm: bool = True,
) -> pd.DataFrame:
    """Return Gandhi and Houde's measures of how far each product lies from the others in its market.

    Use them to identify random coefficients: join the table to the products, and name its columns as `instruments`.
    The columns are `{version}_own_x` and then `{version}_rival_x` for each term x, under the products' index. There
    are no `own` columns when no firm has two products in a market.

    Args:
        products: `Data`, or a table with `market_ids` and optionally `firm_ids`.
        characteristics: A formula.
        version: "local" counts the products within one standard deviation of the differences in x. "quadratic" sums
            the squared differences.
        interact: For each pair of terms, sum the differences in one over the products that are close in the other
            ("local"), or sum the products of the differences ("quadratic").
        predict: For each endogenous column, a formula of exogenous ones. Its least squares prediction replaces it.
        absorb: Fixed effects in those predictions.
        by_firm: False counts every other product as a rival.
    """
    require_choice("version", version, ["local", "quadratic"])
    if interact is not None:
        require_flag("interact", interact)
    markets = _Markets.read(products, by_firm)
    terms = markets.characteristics(characteristics, predict, absorb)
    x, each = terms.values, range(len(terms))
    squares = _quadratic(markets.market_of, x, [(k, k) for k in each]).sum(axis=0)
    if (squares == 0).any():
        constant = listing(np.array(terms.names)[squares == 0])
        raise InputError(f"These characteristics do not vary within any market: {constant}. Remove them.")
    pairs = [(k, k) for k in each]
    if interact:
        pairs = list(product(each, each) if version == "local" else combinations_with_replacement(each, 2))
    names = [f"{terms.names[k]}_by_{terms.names[other]}" if interact else terms.names[k] for k, other in pairs]
    if version == "quadratic":
        return markets.table(version, names, lambda group: _quadratic(group, x, pairs))
    counts = np.bincount(markets.market_of)
    spread = np.sqrt(squares / (counts @ (counts - 1)))
    return markets.table(version, names, lambda group: np.hstack([_local(group, x, k, spread, interact) for k in each]))


def least_squares_prediction(values: Array, regressors: Array, effects: FixedEffects) -> Array:
    """Return the part of a vector, or of each column, that the regressors and the fixed effects explain."""
    y, x = effects.absorb(values), effects.absorb(regressors)
    # Scaling by the lengths before absorption lets the cut-off discard a regressor that the effects absorb.
    left, strengths, _ = np.linalg.svd(x / np.maximum(np.linalg.norm(regressors, axis=0), 1e-300), full_matrices=False)
    basis = left[:, strengths > 1e-10]
    return values - y + basis @ (basis.T @ y)


def column_names(labels: Sequence[str]) -> list[str]:
    """Turn labels into distinct names that a formula can use without quotes."""
    names: list[str] = []
    for label in labels:
        name = re.sub(r"[\W_]+", "_", label).strip("_")
        while name in names:
            name += "_"
        names.append(name)
    return names


@dataclass(frozen=True)
class _Markets:
    """A table, with each row's market and, where some firm has several products, its firm within that market."""

    products: pd.DataFrame
    price: str | None
    market_of: Array
    firm_of: Array | None

    @classmethod
    def read(cls, products: Data | Source, by_firm: bool) -> "_Markets":
        if by_firm is not None:
            require_flag("by_firm", by_firm)
        if isinstance(products, Data):
            table, market = products.products, products.names.market
            firm, price = products.names.firm, products.names.price
        else:
            table, market = read_table(products, "products", ["market_ids", "firm_ids"]), ("market_ids",)
            firm, price = "firm_ids" if "firm_ids" in table.columns else None, "prices"
        firm_of = groups(table, [*market, firm])[0] if firm and by_firm else None
        several = firm_of is not None and np.bincount(firm_of).max() > 1
        return cls(table, price, groups(table, market)[0], firm_of if several else None)

    def characteristics(self, formula: str, predict: Mapping[str, str] | None, absorb: str | None) -> Terms:
        if not isinstance(predict, Mapping | None):
            raise InputError(f"`predict` must map columns to formulas, such as {{'prices': 'x + cost'}}: {predict!r}.")
        if absorb is not None and not predict:
            raise InputError("`absorb` applies to the regressions in `predict`, and there are none. Remove it.")
        predict, effects = predict or {}, FixedEffects.build(absorb, self.products)
        predictions = {name: self._prediction(name, predict, effects) for name in predict}
        terms = build_terms(parse(formula, "characteristics"), self.products.assign(**predictions))
        if not len(terms):
            raise InputError("`characteristics` has no terms. Give a formula such as 'sugar + mushy'.")
        if self.price not in predict and terms.using(self.price).any():
            raise InputError(
                f"Instruments built from '{self.price}' are as endogenous as it is. Remove it, or use its prediction "
                f"with predict={{'{self.price}': 'x + cost'}}."
            )
        if unused := [name for name in predict if not terms.using(name).any()]:
            raise InputError(f"`predict` names {listing(unused)}, which `characteristics` does not use. Add it there.")
        return terms

    def table(self, kind: str, names: Sequence[str], over_others: Callable[[Array], Array]) -> pd.DataFrame:
        """Split sums over the other products of a market into the firm's own and its rivals'."""
        parts = {"rival": over_others(self.market_of)}
        if self.firm_of is not None:
            own = over_others(self.firm_of)
            parts = {"own": own, "rival": parts["rival"] - own}
        labels = column_names([f"{kind}_{part}_{name}" for part in parts for name in names])
        return pd.DataFrame(np.hstack(list(parts.values())), self.products.index, labels)

    def _prediction(self, name: str, predict: Mapping[str, str], effects: FixedEffects) -> Array:
        terms = parse(predict[name], f"predict['{name}']", intercept=True)
        regressors = build_terms([term for term in terms if not (effects and term == ONE)], self.products)
        if used := [other for other in {*predict, self.price} if regressors.using(other).any()]:
            raise InputError(f"The prediction of '{name}' uses the endogenous '{used[0]}'. Remove it from the formula.")
        return least_squares_prediction(numbers(self.products, name), regressors.values, effects)


def _totals(group: Array, values: Array) -> Array:
    """Give each row its group's sum of each column."""
    return np.column_stack([np.bincount(group, column)[group] for column in values.T])


def _from_first(group: Array, x: Array) -> Array:
    """Subtract the group's first row, so that a large common level causes no rounding error."""
    return x - x[np.unique(group, return_index=True)[1]][group]


def _quadratic(group: Array, x: Array, pairs: Sequence[tuple[int, int]]) -> Array:
    """Sum (a_j - a_k)(b_j - b_k) over the group's k, by expanding the product."""
    x, counts = _from_first(group, x), np.bincount(group)[group, None]
    a, b = (x[:, list(side)] for side in zip(*pairs, strict=True))
    return counts * a * b - a * _totals(group, b) - b * _totals(group, a) + _totals(group, a * b)


def _local(group: Array, x: Array, k: int, spread: Array, interact: bool) -> Array:
    """Sum over the products that are close in characteristic k, which are consecutive once sorted by it."""
    order, counts = np.lexsort([x[:, k], group]), np.bincount(group)
    value, place, ends = x[order, k], np.arange(len(x)), np.cumsum(counts)[group[order]]
    first = _first_where(lambda at: value - value[at] < spread[k], ends - counts[group[order]], place)
    stop = _first_where(lambda at: value[at] - value >= spread[k], place, ends)
    if interact:
        centred = _from_first(group, x)[order]
        running = np.vstack([np.zeros(x.shape[1]), np.cumsum(centred, axis=0)])
        sums = (stop - first)[:, None] * centred - (running[stop] - running[first])
        # Otherwise a column of rounding errors could be taken for an instrument.
        sums[np.abs(sums) < 1e-9 * spread] = 0
    else:
        sums = (stop - first - 1.0)[:, None]
    return sums[np.argsort(order)]


def _first_where(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Bisect each row's range [low, high) for the first place at which a condition holds, or else return `high`."""
    while (searching := low < high).any():
        middle = (low + high) // 2
        found = holds(np.minimum(middle, len(low) - 1))
        low, high = np.where(searching & ~found, middle + 1, low), np.where(searching & found, middle, high)
    return low
