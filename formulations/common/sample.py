"""The sampled consumers' demographics, and signs that the sample is not the one that an estimator assumes."""

import numpy as np

from mpecdemand.data import Data
from mpecdemand.data.columns import rows
from mpecdemand.data.people import OUTSIDE
from mpecdemand.data.rowwise import require_row_by_row
from mpecdemand.data.terms import Terms
from mpecdemand.errors import InputError, listing, suggestion
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array

# A sample's mean is noted when it misses the population's by this many standard errors, and standard deviations.
IMPLAUSIBLE, MATERIAL = 5, 0.02
# Shares that were rounded to be saved give counts that are a little off.
ROUNDING = 0.02


def on_consumers(model: Model, terms: Terms) -> Array:
    """Evaluate terms of the agents on the sampled consumers, with the meaning that they have among the agents."""
    consumers, agents = model.data.consumers, model.input_data.agents
    assert consumers is not None
    if missing := set().union(*terms.sources) - set(consumers.table.columns):
        name = min(missing)
        raise InputError(
            f"The demographic '{name}' is in the agents table but not in the consumers table. Add it there, or remove "
            f"the terms that use it. {suggestion(name, consumers.table.columns)}"
        )
    if agents is not None:
        require_row_by_row(terms, agents.table, "they would mean one thing for agents and another for consumers")
    return terms.evaluate(consumers.table, "consumers")


def unlike_the_agents(model: Model, terms: Terms, values: Array, if_selected: str | None = None) -> list[str]:
    """Compare the consumers' `values` of these terms with the agents of their markets.

    Another spread suggests other units. Means are compared only where selection would matter: `if_selected` says how.
    """
    data, consumers, agents = model.input_data, model.data.consumers, model.input_data.agents
    if agents is None or consumers is None:
        return []
    kept = np.unique(data.market_of[model.input_rows])
    sampled = np.bincount(kept[consumers.market_of], minlength=len(data.markets))
    market_of, notes = agents.market_of, []
    weights = np.abs(agents.weights) / np.bincount(market_of, np.abs(agents.weights))[market_of]
    for name, population, sample in zip(terms.names, terms.values.T, values.T, strict=True):
        means = np.bincount(market_of, weights * population)
        variances = np.bincount(market_of, weights * (population - means[market_of]) ** 2)
        mean, within = np.average(means, weights=sampled), np.average(variances, weights=sampled)
        ours = np.sqrt(np.mean((sample - mean) ** 2))
        theirs = np.sqrt(within + np.average((means - mean) ** 2, weights=sampled))
        if theirs <= 1e-9 * abs(mean):
            continue
        if not 0.2 * theirs < ours < 3 * theirs:
            notes.append(
                f"The demographic '{name}' is typically {ours:.3g} from the agents' mean among the consumers, and "
                f"{theirs:.3g} among the agents. Check that both tables use the same units and centring."
            )
        elif if_selected and not data.importance_weights and _differs(sample.mean() - mean, theirs**2, len(sample)):
            notes.append(
                f"The demographic '{name}' averages {sample.mean():.4g} among the sampled consumers, and {mean:.4g} "
                f"among the agents of their markets. Check that both tables measure it alike. {if_selected}"
            )
    return notes


def unlike_the_sales(data: Data, if_selected: str) -> list[str]:
    """Compare the part of the sample that bought something with what the sales imply."""
    consumers, shares = data.consumers, data.sales.shares
    if consumers is None or shares is None:
        return []
    bought, chances = np.mean(consumers.chosen_row != OUTSIDE), 1 - shares.outside[consumers.market_of]
    if not _differs(bought - chances.mean(), np.mean(chances * (1 - chances)), len(chances)):
        return []
    return [
        f"{bought:.1%} of the sampled consumers bought something, against {chances.mean():.1%} in the sales of their "
        f"markets. {if_selected}"
    ]


def _differs(gap: float, variance: float, count: int) -> bool:
    return bool(abs(gap) > np.sqrt(variance) * max(IMPLAUSIBLE / np.sqrt(count), MATERIAL))


def sampled_choices(data: Data) -> tuple[Array, Array]:
    """Count the sampled consumers who chose each row, and each market's outside good."""
    if data.consumers is None:
        return np.zeros(len(data)), np.zeros(len(data.markets))
    chosen, market_of = data.consumers.chosen_row, data.consumers.market_of
    inside = np.bincount(chosen[chosen != OUTSIDE], minlength=len(data))
    return inside.astype(float), np.bincount(market_of[chosen == OUTSIDE], minlength=len(data.markets)).astype(float)


def all_choices(data: Data, method: str) -> tuple[Array, Array]:
    """Count the same among all consumers, and refuse a sample that cannot be part of them."""
    sizes = data.sizes(method)
    inside, outside = data.sales.amounts, data.shares(method).outside * sizes
    sampled, sampled_outside = sampled_choices(data)
    remedy = "The sample is part of the market: correct the sales, the market size or the consumers' choices."
    if (over := sampled > inside + ROUNDING).any():
        first = np.argmax(over)
        raise InputError(
            f"More sampled consumers bought than there are sales in {rows(data.products, over)} of the products table "
            f"(the first has {sampled[first]:,.0f} buyers and sales of {inside[first]:.6g}). {remedy}"
        )
    if (over := sampled_outside > outside + ROUNDING * data.product_counts).any():
        first = np.argmax(over)
        raise InputError(
            f"More sampled consumers chose the outside good than the sales leave room for in markets "
            f"{listing(data.markets[over])} (the first has {sampled_outside[first]:,.0f} against "
            f"{outside[first]:.6g}). {remedy}"
        )
    return inside, outside
