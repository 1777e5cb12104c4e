"""Continuously updated GMM (Hansen, Heaton and Yaron 1996), with standard errors: `estimate` overridden.

The weight matrix moves with the parameters. With A holding each row's moments z xi, the objective g' inv(A'A) g is the
least |w|^2 with A'w = g, so the program inverts no matrix.
"""

import casadi as ca
import numpy as np

import mpecdemand as md
from mpecdemand.designs import OneTaste


class ContinuouslyUpdated(md.Formulation):
    def build(self, model):
        program = md.Program("Continuously updated GMM", "Hansen, Heaton and Yaron (1996).")
        rows, X, Z = model.data.row_labels, model.linear.values, model.instrument_basis
        shares = model.data.shares("Continuously updated GMM")
        delta_start = model.demand.invert(model.theta.start, shares)[0]

        theta = program.parameters("theta", model.theta)
        beta = program.parameters("beta", model.beta, start=model.fit_beta(delta_start))
        delta = program.variables("delta", rows, start=delta_start)
        w = program.variables("w", rows)
        xi = program.define("xi", delta - program.times("X", X, beta), rows)

        log_s, _ = program.log_shares(model, theta, delta)
        program.constrain("shares", log_s, equals=program.data("log_S", np.log(shares.inside)), labels=rows)
        program.constrain("moments", program.times("Z'", Z.T, xi * (1 - w)), equals=0)
        program.minimize(ca.sumsqr(w))
        return program.describe({"w": "a weight for each row, whose least squared length is the objective"})

    def estimate(self, model, search):
        if model.effects or model.clusters or not model.parameters.free.all():
            raise md.InputError("This example takes no absorbed effects, clusters or fixed parameters.")
        best = search.best(self.build, model)
        solution, Z = best.solution, model.instrument_basis
        if not solution.converged:
            return self.result(model, best)
        G = Z.T @ np.hstack([-model.linear.values, model.demand.slopes(solution["theta"], solution["delta"])])
        A = Z * solution["xi"][:, None]
        return self.result(model, best, covariance=np.linalg.inv(G.T @ np.linalg.solve(A.T @ A, G)))


model = OneTaste(consumers=10**7).simulate().model
result = md.fit(model, ContinuouslyUpdated(), starts=3)
print(result)
print(md.compare(model, {"Two-step GMM": md.MPEC(), "Continuously updated": result}))
