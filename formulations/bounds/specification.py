"""A test of whether any parameters satisfy the moment inequalities.

The statistic is the least value of the criterion. If the model is right, that is at most the criterion at the true
parameters, whose distribution a bootstrap gives: each moment's sampling error, plus its slack shrunk towards zero
(Andrews and Soares, 2010). The resamples are not minimised again, so the test is quick, and it errs towards accepting.
"""

from dataclasses import dataclass

import numpy as np

from mpecdemand.formulations.bounds.bootstrap import resample
from mpecdemand.formulations.bounds.moments import Moments, Point
from mpecdemand.runtime.arrays import Array

DRAWS = 199
SIZE = 0.05


@dataclass(frozen=True)
class SpecificationTest:
    """The criterion at its least, beside its bootstrap distribution. Both are over its value under unit noise.

    Attributes:
        critical_value: That of the 5% test.
        p_value: At least 0.005, since there are 199 resamples.
    """

    statistic: float
    critical_value: float
    p_value: float

    def __str__(self) -> str:
        relation = "<=" if self.p_value <= 1 / (DRAWS + 1) else "="
        return (
            f"{self.statistic:.3g} against a 5% critical value of {self.critical_value:.3g}, "
            f"p {relation} {self.p_value:.3g}"
        )

    @property
    def rejected(self) -> bool:
        """Whether the moments reject the model at the 5% level."""
        return self.p_value <= SIZE


def specification_test(moments: Moments, point: Point, unit_of: Array, seed: int) -> SpecificationTest:
    """Test the model at the criterion's minimiser, by resampling the units in `unit_of`."""
    model, bounds = moments.model, moments.bounds
    xi = moments.inverse(point.theta)[0] - model.linear.values @ point.beta - model.effects.dummies @ point.gamma
    # In a cube, the mean of the first column should not be positive, nor that of the second.
    by_row = np.column_stack([xi + bounds.lower, -(xi + bounds.upper)])
    means, weights = moments.means(by_row), moments.root_weights**2
    slack = np.minimum(means, 0) / np.sqrt(max(np.log(unit_of.max() + 1), 1))

    def criterion(values: Array) -> float:
        return float(weights @ np.sum(np.maximum(values, 0) ** 2, axis=1))

    errors = (moments.means((resample(unit_of, seed, number)[:, None] - 1) * by_row) for number in range(DRAWS))
    statistic, draws = criterion(means), np.sort([criterion(slack + error) for error in errors])
    # Rounding alone must not reject a model whose inequalities all hold.
    exceeding = np.sum(draws >= statistic - 1e-9)
    return SpecificationTest(statistic, float(draws[-int(SIZE * (DRAWS + 1))]), float(1 + exceeding) / (DRAWS + 1))
