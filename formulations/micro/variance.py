"""The model's micro moments at one point, and the covariance of their differences from the data.

A respondent adds u = b d (x z - the average) to a moment. The market's N consumers add a'(y - s) / N, through the
sampling error in the shares that delta inverts, and the respondents are among them. The usual formula leaves that part
out; Grieco, Murry, Pinkse and Sagl (appendices E.2 and F) show that it belongs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from mpecdemand.demand.inversion import adjoint
from mpecdemand.demand.logit import Logit
from mpecdemand.errors import InputError, listing
from mpecdemand.formulations.micro.atom import MicroSums
from mpecdemand.formulations.micro.choices import LogitSums
from mpecdemand.formulations.micro.population import Block, Population
from mpecdemand.model.model import Model
from mpecdemand.runtime.arrays import Array


class Moments(Protocol):
    """Averages over consumers that a model must match."""

    model: Model
    observed: Array

    def map_markets(self, u: Array, read: Callable[[Logit], Any]) -> list[Any]:
        """Read something from each chunk of the model's demand system, at u = (theta, delta)."""
        ...


@dataclass(frozen=True)
class Prediction:
    """The micro moments at one (theta, delta).

    Attributes:
        averages: What the model predicts.
        units: Their denominators.
        jacobian: Their derivatives in (theta, delta).
        covariance: That of the observed averages less the predicted.
    """

    theta: Array
    delta: Array
    averages: Array
    units: Array
    jacobian: Array
    covariance: Array


def averages_at(population: Population, theta: Array, delta: Array) -> tuple[Array, Array, Array]:
    """Return the predicted averages, their denominators, and their derivatives in (theta, delta)."""
    count, u = len(population.columns), np.append(theta, delta)
    atom = MicroSums(population, np.ones(count))
    numerators, units = np.split(atom.value(u), 2)
    if (empty := units == 0).any():
        names = listing(np.array(population.columns.labels)[empty])
        raise InputError(f"No agent or product meets the conditions of {names}.")
    averages, slopes = numerators / units, np.zeros((2 * count, len(u)))
    slopes[atom.jacobian_pattern()] = atom.jacobian(u)
    return averages, units, (slopes[:count] - averages[:, None] * slopes[count:]) / units[:, None]


def predicted_averages(population: Population, theta: Array, delta: Array) -> Array:
    """Return the predicted averages alone."""
    sums = MicroSums(population, np.ones(len(population.columns))).value(np.append(theta, delta))
    return np.divide(*np.split(sums, 2))


def predict(population: Population, theta: Array, delta: Array, sizes: Array | None) -> Prediction:
    """Evaluate the moments. With the markets' `sizes`, the covariance allows for sampling error in the shares."""
    columns, u = population.columns, np.append(theta, delta)
    averages, units, jacobian = averages_at(population, theta, delta)
    # A published average's number of observations determines the number of respondents in each market.
    people = np.where(columns.published, population.observations / units, 1)
    second_moments = np.zeros((len(columns), len(columns)))
    by_delta, with_choice = np.zeros((2, len(delta), len(columns)))
    for rows, square, gradient, cross in population.map(u, partial(_residuals, averages, columns.published)):
        second_moments += square
        by_delta[rows] += gradient / units
        with_choice[rows] += cross / units
    sources = [None if moment.value is None else moment.survey for moment in columns.moments]
    same_people = np.array([[one == other for one in sources] for other in sources])
    covariance = same_people * second_moments / np.outer(units * np.sqrt(people), units * np.sqrt(people))
    if sizes is None:
        return Prediction(theta, delta, averages, units, jacobian, covariance)
    _require_enough_people(population, population.respondents * people, sizes)
    added = share_errors(population, u, sizes, by_delta, with_choice)
    return Prediction(theta, delta, averages, units, jacobian, covariance + added)


def _residuals(averages: Array, published: Array, block: Block, point: LogitSums) -> tuple[Array, ...]:
    """Sum over a block's respondents: E[u u'], the derivative of E[u] in delta, and Cov(u, each product's choice)."""
    b = block.b[..., None]
    mass, respondents = point.P * block.chunk.weights, block.respondents[..., None]
    u = block.x[..., None] * (block.z * block.d)[:, :, None]
    u -= (averages[:, None] * block.d)[:, :, None]
    u *= b
    # Centre by market, whose sample size is fixed, or under equation 25 by consumer, whose demographics are fixed too.
    means = np.einsum("mkjr,mjr->mkr", u, mass)
    if block.nodes is None:
        eligible = np.vecdot(block.b, mass.sum(axis=2)[:, None])
        u -= b * (~published * means.sum(axis=2) / np.where(eligible > 0, eligible, 1))[..., None, None]
    else:
        totals, weights = (v.reshape(*v.shape[:2], -1, block.nodes).sum(axis=3) for v in (means, block.chunk.weights))
        u -= (totals / weights).repeat(block.nodes, axis=2)[:, :, None]
    E = u * mass[:, None]
    flat = (*u.shape[:2], -1)
    square = (E.reshape(flat) @ u.reshape(flat).mT) * np.sqrt(respondents * respondents.mT)
    products = block.chunk.rows.shape[1]
    gradient = np.stack([point.gradient(E[:, k])[:, :products] for k in range(len(averages))], axis=1)
    by_good = E.sum(axis=3)
    cross = (by_good - by_good.sum(axis=2, keepdims=True) * mass.sum(axis=2)[:, None])[..., :-1]
    return block.chunk.rows, square.sum(axis=0), (respondents * gradient).mT, (respondents * cross).mT


def share_errors(population: Moments, u: Array, sizes: Array, by_delta: Array, with_choice: Array) -> Array:
    """Return what the shares' multinomial error adds to the moments' covariance."""

    def markets(point: Logit) -> Array:
        chunk, s = point.chunk, np.exp(point.log_shares[:, None])
        # Errors are relative to the shares, which keeps tiny shares from spoiling the solve.
        on_logs = adjoint(point, by_delta[chunk.rows].mT)
        a = on_logs[..., :-1] - on_logs[..., -1:] * s[..., :-1] / s[..., -1:]
        shared, total = (a / s[..., :-1]) @ with_choice[chunk.rows], a.sum(axis=2, keepdims=True)
        added = (a / s[..., :-1]) @ a.mT - total * total.mT - shared - shared.mT
        return (added / sizes[chunk.markets, None, None]).sum(axis=0)

    return np.sum(population.map_markets(u, markets), axis=0)


def delta_variances(population: Moments, theta: Array, delta: Array, sizes: Array) -> Array:
    """Return what the shares' multinomial error adds to each delta's variance."""

    def markets(point: Logit) -> Array:
        inverse, s = np.linalg.inv(point.delta_jacobian()[:, :-1]), np.exp(point.log_shares[:, None, :-1])
        return (np.vecdot(inverse / s, inverse) - inverse.sum(axis=2) ** 2) / sizes[point.chunk.markets, None]

    return population.model.demand.by_row(population.map_markets(np.append(theta, delta), markets))


def _require_enough_people(population: Population, respondents: Array, sizes: Array) -> None:
    # A published average's respondents are predicted, so they may exceed the market size by a little.
    slack = np.where(population.columns.published & population.columns.of_buyers, 1.1, 1 + 1e-6)
    if (over := respondents > slack * sizes[:, None]).any():
        label = population.columns.labels[int(np.argmax(over.any(axis=0)))]
        raise InputError(
            f"{label} has more respondents than there are such consumers in markets "
            f"{listing(population.model.data.markets[over.any(axis=1)])}. Give `size` as a number of people, or pass "
            "exact_shares=True if the shares have no sampling error."
        )
