"""The least violation of the inequalities, as a program."""

import casadi as ca
import numpy as np
from scipy import sparse

from mpecdemand.algebra.atom import Atom, Linear, Pattern
from mpecdemand.demand.share_atoms import InverseShares
from mpecdemand.formulations.market_size.inequalities import Inequalities
from mpecdemand.formulations.market_size.region import regression
from mpecdemand.model.program import Program
from mpecdemand.runtime.arrays import Array


def declare(inequalities: Inequalities) -> Program:
    """Return the program. V takes each direction in each market, and G sums over the markets in each cube."""
    model, curve, V, G = inequalities.model, inequalities.curve, inequalities.moments.V, inequalities.moments.G
    program, space = Program("Unknown market size"), inequalities.space
    start = regression(inequalities, space.start[space.linear :])
    beta_start, effects_start = np.split(space.split(start)[0], [len(model.beta)])

    theta = program.parameters("theta", model.theta)
    beta = program.parameters("beta", model.beta, start=beta_start)
    r = program.variables("r", 1, lower=0, start=max(inequalities.largest(start), 0))
    fitted = program.times("VX", V @ model.linear.values, beta)
    if model.effects:
        effects = program.variables("effects", model.effects.labels, start=effects_start)
        fitted += program.times("VD", V @ model.effects.dummies, effects)
    inverse = InverseShares(curve.system, len(model.theta), curve.shares)
    (delta,) = program.apply(
        inverse, [theta], ["delta"], ["the mean utility of each row at each of some outside shares"]
    )
    (h,) = program.apply(Supremum(inequalities), [delta], ["h"], ["the supremum of v'delta over the outside share"])
    m = program.define("m", fitted - h)
    ratios = program.times("G", G, m) / ca.sqrt(program.times("G", G, m**2))
    program.constrain("inequalities", ratios - r, upper=0, labels=inequalities.moments.labels)
    program.minimize(r)
    return program


class Supremum(Atom):
    """Mean utilities at the curve's nodes -> the largest v'delta along it. It is piecewise linear."""

    name = "supremum"

    def __init__(self, inequalities: Inequalities) -> None:
        self.nodes = inequalities.curve.nodes.shape[1]
        self._entries = sparse.coo_array(inequalities.moments.V)
        self.output_sizes, self.input_sizes = self._entries.shape[:1], (self._entries.shape[1] * self.nodes,)

    def value(self, u: Array) -> Array:
        """Return the suprema."""
        return self._along(u).max(axis=1)

    def jacobian_pattern(self) -> Pattern:
        """Return every node of every row that a direction weighs."""
        columns = self._entries.col[:, None] * self.nodes + np.arange(self.nodes)
        return np.repeat(self._entries.row, self.nodes), columns.ravel()

    def jacobian(self, u: Array) -> Array:
        """Return the derivatives at the outside share that attains each supremum."""
        attains = self._along(u).argmax(axis=1)[self._entries.row, None] == np.arange(self.nodes)
        return (self._entries.data[:, None] * attains).ravel()

    def symbolic(self, u: ca.SX, y: ca.SX) -> ca.SX:
        """Return the suprema."""
        V = Linear("V", self._entries)
        largest, *others = (V.symbolic(u[node :: self.nodes], y) for node in range(self.nodes))
        for other in others:
            largest = ca.fmax(largest, other)
        return largest

    def symbolic_size(self) -> int:
        """Return the number of products in the directions."""
        return self._entries.nnz * self.nodes

    def _along(self, u: Array) -> Array:
        return self._entries @ u.reshape(-1, self.nodes)
