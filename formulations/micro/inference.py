"""The sandwich covariance and the J test, for product-level and micro moments together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mpecdemand.algebra.solution import Solution
from mpecdemand.data.sales import Shares
from mpecdemand.data.terms import Terms
from mpecdemand.errors import InputError, SolveError, listing
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.accuracy import Check, check_shares
from mpecdemand.formulations.micro.population import Population
from mpecdemand.formulations.micro.variance import Moments, Prediction, delta_variances, predicted_averages
from mpecdemand.model.model import Model
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array


@dataclass(frozen=True)
class Weights:
    """The objective is |basis'xi|^2 + |root (predicted - observed)|^2. `at` is the prediction that gave `root`."""

    basis: Array
    root: Array
    at: Prediction


def micro_root(labels: list[str], covariance: Array, remedy: str = "Remove one.") -> Array:
    """Return an inverse square root of the micro moments' covariance, or name those that make it singular."""
    if not np.isfinite(covariance).all():
        raise SolveError("The micro moments have no finite variance at these parameters. Try another start.")
    spread = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    variances, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
    if variances[0] < 1e-10:
        names = listing(np.array(labels)[np.abs(axes[:, 0]) > 1e-4])
        raise InputError(f"These micro moments are constant, or repeat one another: {names}. {remedy}")
    return (axes / np.sqrt(variances)).T / spread


@dataclass(frozen=True)
class Reporting:
    """What turns the end of a solve into the fields of a `MicroResult`.

    Attributes:
        sizes: The markets' sizes, if the shares have sampling error.
        table: Each micro moment's `observed` and `fitted` value, its `std_error` as NaN, and its `observations`.
        details: The summary's lines on the moments and the standard errors.
        predict: Evaluates the micro moments at theta, delta and `sizes`.
        check: Checks the integration at that prediction.
    """

    moments: Moments
    shares: Shares
    sizes: Array | None
    weights: Weights
    table: pd.DataFrame
    details: tuple[tuple[str, str], ...]
    predict: Callable[[Array, Array, Array | None], Prediction]
    check: Callable[[Prediction, gmm.Inference], Check]

    def without_errors(self, *failures: str) -> dict[str, Any]:
        """Return the fields of an end that has no standard errors."""
        model = self.moments.model
        return {
            "failures": failures,
            "details": self.details,
            "_covariance": np.full((len(model.parameters),) * 2, np.nan),
            "_delta_errors": np.full(len(model.data), np.nan),
            "_micro_moments": self.table,
        }

    def fields(self, end: Solution, theta: Array, efficient: bool) -> dict[str, Any]:
        """Return the fields that rest on variances. `theta` is the end's, under any signs that give the same shares."""
        if not end.converged:
            return self.without_errors()
        model, beta = self.moments.model, end["beta"]
        delta, slopes = model.demand.invert(theta, self.shares, start=end["delta"])
        if not (np.isfinite(delta).all() and np.isfinite(slopes).all()):
            return self.without_errors("The shares cannot be inverted at these parameters. Try another start.")
        fitted, check = self.predict(theta, delta, self.sizes), Check()
        inference = infer(self.moments, self.weights, beta, theta, model.xi(delta, beta), slopes, fitted, efficient)
        fields = self.without_errors(*inference.failures)
        if not inference.failures:
            check = self.check(fitted, inference)
            fields["_delta_errors"] = delta_errors(self.moments, fitted, slopes, inference.covariance, self.sizes)
        return fields | {
            "notes": (*inference.notes, *check.notes),
            "details": (*self.details, *check.details),
            "j_test": inference.j_test,
            "_covariance": ParameterSpace(model).positive_covariance(inference.covariance, theta),
            "_micro_moments": self.table.assign(std_error=np.sqrt(np.diag(fitted.covariance))),
        }


def infer(
    population: Moments,
    weights: Weights,
    beta: Array,
    theta: Array,
    xi: Array,
    slopes: Array,
    fitted: Prediction,
    efficient: bool,
) -> gmm.Inference:
    """Return the inference at an estimate, given the derivative of delta in theta as `slopes`."""
    model, basis, root = population.model, weights.basis, weights.root
    regular = ParameterSpace(model).regular(beta, theta)
    scale = model.parameters.scale[regular]
    by_theta = root @ fitted.jacobian @ np.vstack([np.eye(len(theta)), slopes])
    G = np.vstack([basis.T @ np.hstack([-model.linear.values, slopes]), np.pad(by_theta, [(0, 0), (len(beta), 0)])])
    G, g = G[:, regular] * scale, np.append(basis.T @ xi, root @ (fitted.averages - population.observed))
    by_row = basis * xi[:, None]
    of_products, micro = model.clusters.covariance(by_row - by_row.mean(axis=0)), root @ fitted.covariance @ root.T
    inference = gmm.sandwich(model, regular, G, g, block_diag(of_products, micro))
    whitening = np.eye(len(g)) if efficient else _whitening(model, basis, xi, micro)
    notes = (*inference.notes, *(gmm.weight_notes(model) if efficient else ()))
    return replace(inference, j_test=gmm.j_test(model, G, g, whitening, efficient), notes=notes)


def delta_errors(population: Moments, at: Prediction, slopes: Array, covariance: Array, sizes: Array | None) -> Array:
    """Return each delta's standard error: through theta, and through the shares if the markets' `sizes` are given."""
    first = len(population.model.beta)
    variances = np.vecdot(slopes @ np.nan_to_num(covariance[first:, first:]), slopes)
    if sizes is not None:
        variances += delta_variances(population, at.theta, at.delta, sizes)
    return np.asarray(np.sqrt(variances))


def first_basis(model: Model, delta: Array) -> Array:
    """Return the efficient weights at a start. Where robust ones do not exist, xi is taken to be homoskedastic."""
    xi, basis = model.xi(delta, model.fit_beta(delta)), model.instrument_basis
    root = gmm.whitening(model, basis, xi)
    return np.asarray(basis / max(xi.std(), 1e-8) if root is None else basis @ root)


def check_integration(
    population: Population, conditional: bool, weights: Weights, fitted: Prediction, inference: gmm.Inference
) -> Check:
    """Take one Newton step with the shares and the micro moments computed under a finer rule."""
    model, columns, influence = population.model, population.columns, inference.influence
    assert influence is not None

    def on_agents(owner: Model, terms: Terms) -> Terms:
        assert owner.data.agents is not None
        return replace(terms, values=terms.evaluate(owner.data.agents.table, "agents"))

    def respond(finer: Model, change: Array) -> Array:
        z, d = (tuple(on_agents(finer, terms) for terms in side) for side in (columns.z, columns.d))
        people = Population(finer, population.shares, replace(columns, z=z, d=d), conditional)
        moved = predicted_averages(people, fitted.theta, fitted.delta + change) - fitted.averages
        return np.asarray(-influence @ np.append(weights.basis.T @ change, weights.root @ moved))

    traits = np.hstack([on_agents(model, terms).values for terms in (*columns.z, *columns.d)])
    return check_shares(model, fitted.theta, fitted.delta, respond, inference.errors, traits)


def _whitening(model: Model, basis: Array, xi: Array, micro: Array) -> Array | None:
    roots = gmm.whitening(model, basis, xi), gmm.inverse_root(micro, 0)
    return None if any(root is None for root in roots) else block_diag(*roots)
