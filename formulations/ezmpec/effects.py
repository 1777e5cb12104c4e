"""Fixed effects as variables."""

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from mpecdemand.algebra.atom import Linear, Pattern
from mpecdemand.formulations.ezmpec.program import MANY_ROWS
from mpecdemand.model.model import Model
from mpecdemand.model.program import Program
from mpecdemand.runtime.arrays import Array

# The zeros grow as the square of the effects, and the factorisation as their cube.
MOST_LINKED_EFFECTS = 1_500


def fixed_effects(program: Program, model: Model, start: ArrayLike = 0.0) -> ca.MX:
    """Add the variables "effects", and return each row's sum of them."""
    dummies, data = model.effects.dummies, model.data
    effects = program.variables("effects", model.effects.labels, start=start)
    has_dense_markets = "inclusive" not in program or model.draws.counts.max() > 1
    is_large = len(data) >= MANY_ROWS and dummies.shape[1] <= min(MOST_LINKED_EFFECTS, 10 * data.product_counts.max())
    atom = _LinkedDummies if has_dense_markets and is_large else Linear
    return program.apply(atom("D", dummies), [effects], [f"D#{len(program.calls)}"])[0]


class _LinkedDummies(Linear):
    """Dummies whose Hessian lists a zero for every pair of effects.

    A sparse factorisation first eliminates the variables with the fewest neighbours. If those are the effects, as
    when a product is in fewer markets than it has rivals, each joins its markets into one dense block. The zeros make
    it take the markets first, one at a time.
    """

    is_affine = False

    def hessian_pattern(self) -> Pattern:
        rows, columns = np.triu_indices(self.input_sizes[0])
        return rows, columns

    def hessian(self, u: Array, weights: Array) -> Array:
        return np.zeros(len(u) * (len(u) + 1) // 2)
