"""An estimator that the package does not ship: empirical likelihood, with the share equations as constraints.

It finds the weights on the rows, as near to equal as possible, under which every moment is exactly zero.
"""

import casadi as ca
import numpy as np

import mpecdemand as md
from mpecdemand.designs.one_taste import OneTaste


class EmpiricalLikelihood(md.Formulation):
    def build(self, model):
        program, rows = md.Program("Empirical likelihood"), model.data.row_labels
        theta = program.parameters("theta", model.theta)
        beta = program.parameters("beta", model.beta)
        delta = program.variables("delta", rows)
        w = program.variables("w", rows, start=1, lower=0)

        log_s, _ = program.log_shares(model, theta, delta)
        log_S = program.data("log_S", np.log(model.data.shares("Empirical likelihood").inside))
        xi = program.define("xi", delta - program.times("X", model.linear.values, beta), rows)
        program.constrain("shares", log_s, equals=log_S, labels=rows)
        program.constrain("moments", program.times("Z'", model.instrument_basis.T, w * xi), equals=0)
        program.constrain("weights", ca.sum1(w), equals=len(rows))
        program.minimize(-2 * ca.sum1(ca.log(w)))
        return program.start_from(md.fit(model, md.MPEC(steps=1)).solution)


model = OneTaste(consumers=10**7).simulate().model

program = EmpiricalLikelihood().build(model)
print(program)
print("The derivatives are right:", program.check_derivatives().passed)
result = md.fit(model, EmpiricalLikelihood())
print(md.compare(model, {"Two-step GMM": md.MPEC(), "Empirical likelihood": result}))
