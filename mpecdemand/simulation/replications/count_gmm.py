"""CountGMM on the designs of Gandhi, Lu and Shi: those that meet its assumption, and those that break it."""

from typing import Any

import numpy as np

from mpecdemand.designs.base import Design, Sample
from mpecdemand.designs.gandhi_lu_shi_2013 import BinaryLogit, LongTail
from mpecdemand.designs.gandhi_lu_shi_2023 import ExtremeZeros, ManyZeros
from mpecdemand.formulations.bounds import Bounds
from mpecdemand.formulations.counts import CountGMM
from mpecdemand.simulation.experiment import Estimator
from mpecdemand.simulation.replications import gandhi_lu_shi_2013, gandhi_lu_shi_2023
from mpecdemand.simulation.replications.study import Cell, Study, Target

DEFAULT, REPAIRED, BOUND = "CountGMM", "CountGMM with variance", "Bound"


def rejects(sample: Sample, result: Any) -> float:
    """Return 1 if the specification test rejects at 5%."""
    return float(result.rejected)


def _table_3_cell(design: str) -> Cell:
    name, parameters = f"{design}, T = 25", gandhi_lu_shi_2023.PARAMETERS
    printed = {row[0]: row[-1] for row in gandhi_lu_shi_2023.rows_of(gandhi_lu_shi_2023.TABLE_3)}[name]
    # The bound estimator's biases end the first half of the row, and its standard deviations the second.
    paper = np.hypot(*np.array(printed, float).reshape(2, -1)[:, -2:])
    targets = []
    for (symbol, parameter), error in zip(parameters.items(), paper, strict=True):
        targets += [
            Target(f"{error:.3f}", BOUND, parameter, "rmse", f"{BOUND}, {symbol}, RMSE"),
            Target("", DEFAULT, parameter, "rmse", f"{DEFAULT}, {symbol}, RMSE"),
            Target("%", DEFAULT, parameter, "coverage", f"{DEFAULT}, {symbol}, coverage"),
        ]
    targets.append(Target("%", DEFAULT, "rejects", "proportion", f"{DEFAULT}, test rejects"))
    estimators: dict[str, Estimator] = {BOUND: Bounds(continuous="x", r_max=50, bootstrap=0), DEFAULT: CountGMM()}
    process = ManyZeros(intercept=gandhi_lu_shi_2023.MANY[design], markets=25)
    return Cell(name, process, estimators, targets, {"rejects": rejects})


def _unequal_spreads(name: str, design: Design, variance: str) -> Cell:
    estimators: dict[str, Estimator] = {DEFAULT: CountGMM(), REPAIRED: CountGMM(variance=variance)}
    columns = [("", "x", "bias", "bias"), ("", "x", "rmse", "RMSE"), ("%", "x", "coverage", "coverage")]
    columns.append(("%", "rejects", "proportion", "test rejects"))
    targets = [
        Target(blank, label, quantity, statistic, f"{label}, {words}")
        for label in estimators
        for blank, quantity, statistic, words in columns
    ]
    return Cell(name, design, estimators, targets, {"rejects": rejects})


STUDIES = [
    Study(
        name="count-gmm",
        title="CountGMM where its assumption holds, and where the spread of xi differs between rows",
        citation=f"{Bounds.citation} The designs are from that paper and its version of 2013.",
        cells=[
            *map(_table_3_cell, gandhi_lu_shi_2023.MANY),
            *(
                _unequal_spreads(f"2013 Table 1, sigma {spread:g}", BinaryLogit(spread=spread, far=far), "I(x > 4)")
                for spread, far in gandhi_lu_shi_2013.TABLE_1
            ),
            _unequal_spreads("2013 Table 7, xi_c 4", LongTail(), "I(x > 5)"),
            _unequal_spreads("2023 Table 5, I", ExtremeZeros(), "I(x > 1)"),
        ],
        replications=50,
        notes=[
            "The first four designs are those of Table 3 (2023), where xi is normal with one variance. The paper's "
            "root mean squared errors are worked out from its biases and standard deviations.",
            "In the other designs xi is more widely spread where sales are rare, which breaks the default's "
            "assumption. `variance` is then a dummy for those rows, and the figures are for the coefficient on x.",
            "In Table 7's design xi persists over time. The standard errors and the test take the rows as independent, "
            "so the intervals are too short and the test rejects even with `variance`.",
        ],
    )
]
