"""Standard errors and the J test at a solution of CountGMM's program."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mpecdemand.algebra.solution import Solution
from mpecdemand.formulations.common import gmm
from mpecdemand.formulations.common.accuracy import Check, check_shares
from mpecdemand.formulations.counts.linearised import Linearised, Response
from mpecdemand.formulations.counts.problem import Problem
from mpecdemand.model.model import Model
from mpecdemand.model.space import ParameterSpace
from mpecdemand.runtime.arrays import Array, stacked

MOST_LEVERAGE = 0.5


@dataclass(frozen=True)
class Estimate:
    """A converged solution, and what follows from linearising the program there."""

    problem: Problem
    solution: Solution

    @cached_property
    def point(self) -> Linearised:
        """The linearised program."""
        return Linearised(self.problem, self.solution)

    @cached_property
    def moments(self) -> Response:
        """The response of the weighted moments."""
        return self.point.moments()

    @cached_property
    def inference(self) -> gmm.Inference:
        """The sandwich covariance of beta and theta, and the J test."""
        model, g, by_row = self.problem.model, self.solution["g"], self.moments.by_row
        regular = ParameterSpace(model).regular(self.solution["beta"], self.solution["theta"])
        G = self.moments.by_parameter.T[:, regular] * model.parameters.scale[regular]
        inference = gmm.sandwich(model, regular, G, g, model.clusters.covariance(by_row))
        if not model.clusters:
            inflated = by_row * self._inflation(inference)[:, None]
            inference = gmm.sandwich(model, regular, G, g, inflated.T @ inflated)
        root = gmm.whitening(model, by_row, np.ones(len(by_row)))
        return replace(inference, j_test=gmm.j_test(model, G, g, root, efficient=False))

    @cached_property
    def parameter_errors(self) -> Array:
        """Each row's term in the error of beta and theta."""
        assert self.inference.influence is not None
        return np.asarray(-self.moments.by_row @ self.inference.influence.T)

    @property
    def fits_badly(self) -> bool:
        """Whether the solution is so far from fitting that it is probably not the best."""
        test = self.inference.j_test
        return bool(self.inference.failures) or (test is not None and test.p_value < gmm.FAR_OFF)

    @cached_property
    def shock_errors(self) -> Array:
        """The standard errors of lambda and gamma."""
        by_row = self.point.variables("lambda", "gamma").at_estimate(self.parameter_errors)
        variances = np.diag(self.problem.model.clusters.covariance(by_row))
        return np.sqrt(np.where(variances < 0, np.nan, variances))

    def integration_check(self) -> Check:
        """Say how far the estimate would move under a finer rule for the random coefficients."""
        solution = self.solution
        return check_shares(self.problem.model, solution["theta"], solution["delta"], self._step, self.inference.errors)

    def _step(self, _: Model, change: Array) -> Array:
        """A rise in the delta that gives the same shares acts like a fall in X beta."""
        return np.asarray(self.inference.influence @ (self.moments.by_utility.T @ change))

    def _inflation(self, inference: gmm.Inference) -> Array:
        """Residuals are smaller than shocks. Allow for beta as the jackknife does, and for the effects' number."""
        model = self.problem.model
        assert inference.influence is not None
        of_beta = np.vecdot(model.absorbed_linear, self.moments.by_utility @ inference.influence[: len(model.beta)].T)
        of_effects = np.minimum(self.point.curvatures[1] * self.point.effect_variances, MOST_LEVERAGE)
        return np.asarray(1 / (1 - np.clip(of_beta, 0, MOST_LEVERAGE)) / np.sqrt(1 - of_effects))


def shock_table(problem: Problem, solution: Solution, errors: Array | float) -> pd.DataFrame:
    """Return the estimates of lambda and gamma, by name."""
    names = [f"control[{name}]" for name in problem.control_names]
    names += [f"log_sd[{name}]" for name in problem.variance.names]
    columns = {"estimate": stacked([solution["lambda"], solution["gamma"]]), "std_error": errors}
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))
