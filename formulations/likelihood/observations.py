"""What a likelihood is fitted to: the sampled consumers, and the counts of everyone else."""

from dataclasses import dataclass, replace

import numpy as np

from mpecdemand.data import Data
from mpecdemand.data.columns import numbers, rows
from mpecdemand.data.sales import Shares
from mpecdemand.demand.consumers import ConsumerSample, group_consumers
from mpecdemand.demand.counts import Counts
from mpecdemand.demand.integration import Integration, Quadrature, Sobol
from mpecdemand.errors import InputError, listing
from mpecdemand.formulations.common.sample import all_choices, on_consumers, sampled_choices, unlike_the_agents
from mpecdemand.model.model import Model
from mpecdemand.model.refinement import draws_by, with_draws
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Observations:
    """The data of a likelihood, on the rows that it keeps.

    Attributes:
        model: The model on those rows.
        counted: The same model, with the draws of the consumers in `counts`.
        sample: The sampled consumers, if there are any.
        counts: The consumers who enter through the market shares, if any do.
        shares: Positive shares close to the data's, to start from.
    """

    model: Model
    counted: Model
    sample: ConsumerSample | None
    counts: Counts | None
    shares: Shares
    notes: tuple[str, ...] = ()

    @property
    def sampled(self) -> int:
        """The number of sampled consumers."""
        return 0 if self.sample is None else int(sum(group.counts.sum() for group in self.sample.groups))

    @property
    def is_informative(self) -> bool:
        """Whether the sample can say anything of theta: choices without demographics are only shares again."""
        return self.sample is not None and bool(len(self.model.tastes.demographics))


def positive_shares(data: Data, inside: Array, outside: Array) -> Shares:
    """Return the shares of these counts, with half a consumer in place of each zero."""
    inside, outside = np.where(inside > 0, inside, 0.5), np.where(outside > 0, outside, 0.5)
    totals = data.market_totals(inside) + outside
    return Shares(inside / totals[data.market_of], outside / totals)


def unsampled_counts(data: Data, method: str) -> Counts:
    """Subtract the sample from the market, so that nobody counts twice (equation 8)."""
    everyone = all_choices(data, method)
    inside, outside = (np.maximum(a - b, 0) for a, b in zip(everyone, sampled_choices(data), strict=True))
    return Counts(inside, outside, data.market_totals(inside) + outside, positive_shares(data, *everyone))


def consumer_sample(
    model: Model, rule: Integration | None, if_selected: str | None = None
) -> tuple[ConsumerSample | None, list[str]]:
    """Return the sampled consumers, and notes on how they differ from the agents.

    Their rule is `rule`, the model's, or by default the paper's 11 nodes a dimension.
    """
    consumers, demographics = model.data.consumers, model.tastes.demographics
    if consumers is None or not len(consumers.table):
        return None, []
    values = on_consumers(model, demographics)
    rule = rule or model.integration or (Quadrature(11) if model.tastes.dimensions <= 3 else Sobol(1024))
    groups = group_consumers(model.demand, consumers.market_of, consumers.chosen_row, values)
    return ConsumerSample(model.demand, groups, rule), unlike_the_agents(model, demographics, values, if_selected)


def outside_the_sample(model: Model, sampling: str | None) -> Model:
    """Weight each agent by the chance of not being sampled (appendix A.2)."""
    if sampling is None:
        return model
    data, agents = model.data, model.data.agents
    if agents is None or data.consumers is None:
        raise InputError(f"sampling='{sampling}' needs both tables. Pass Data(..., agents=..., consumers=...).")
    chance = numbers(agents.table, sampling, "agents")
    if (bad := (chance < 0) | (chance > 1)).any():
        raise InputError(
            f"Column '{sampling}' of the agents table must be the probability of being sampled, and is outside [0, 1] "
            f"in {rows(agents.table, bad)}. Give sampled consumers over all consumers, for each agent's kind."
        )
    fraction, sizes = np.bincount(agents.market_of, agents.weights * chance), data.sizes("`sampling`")
    implied, sampled = fraction * sizes, np.bincount(data.consumers.market_of, minlength=len(sizes))
    # A sample has a binomial size, and the agents are only a sample of the market themselves.
    if (off := np.abs(implied - sampled) > 6 * np.sqrt(implied) + 0.25 * implied + 1).any():
        raise InputError(
            f"The probabilities in '{sampling}' do not fit the size of the sample in markets "
            f"{listing(data.markets[off])} (the first implies {implied[off][0]:,.0f} consumers and has "
            f"{sampled[off][0]:,}). Give sampled consumers over all consumers, and 0 in a market with no sample."
        )
    rest = (1 - fraction)[agents.market_of]
    weights = np.divide(agents.weights * (1 - chance), rest, out=agents.weights.copy(), where=rest > 1e-9)
    counted = model._replace(data=data._replace(agents=replace(agents, weights=weights)))
    return with_draws(counted, draws_by(counted, model.integration))


def check_sampling(sampling: object) -> None:
    """Refuse anything but a column's name or None."""
    if not isinstance(sampling, str | None):
        raise InputError(f"`sampling` must be the name of a column of the agents, not {sampling!r}.")


def mixed_data(
    model: Model, rule: Integration | None, sampling: str | None, method: str, notes: tuple[str, ...]
) -> Observations:
    """Return the sample, and the counts of the consumers outside it."""
    data, counted = model.data, outside_the_sample(model, sampling)
    if not len(model.tastes.demographics):
        # Such choices are shares again. Under a rule of their own, its error would pass for evidence on theta.
        everyone = all_choices(data, method)
        counts = Counts(*everyone, data.sizes(method), positive_shares(data, *everyone))
        return Observations(model, model, None, counts, counts.shares, notes)
    # A sample of buyers is selected on choice, and need not look like the agents.
    may_be_random = sampling is None and sampled_choices(data)[1].any()
    advice = "Selection on choice does no harm, but selection on demographics biases the estimates without `sampling`."
    sample, doubts = consumer_sample(model, rule, advice if may_be_random else None)
    counts = unsampled_counts(data, method)
    return Observations(model, counted, sample, counts, counts.shares, (*notes, *doubts))
