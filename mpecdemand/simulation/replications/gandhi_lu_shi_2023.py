"""Tables 2 to 5 of Gandhi, Lu and Shi (2023). The printed figures are theirs."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

from mpecdemand.designs.base import Sample
from mpecdemand.designs.gandhi_lu_shi_2023 import ExtremeZeros, ManyZeros
from mpecdemand.formulations.bounds import Bounds
from mpecdemand.formulations.bounds.result import BoundsResult
from mpecdemand.formulations.mpec import NestedFixedPoint
from mpecdemand.simulation import share_of_zeros
from mpecdemand.simulation.experiment import Estimator, Measure
from mpecdemand.simulation.replications.study import Cell, Computed, Study, Target

PARAMETERS = {"lambda": "sigma[x]", "beta": "x"}
MANY = {"I": -9.0, "II": -10.0, "III": -12.0, "IV": -13.0}
EXTREME = {"I": -13.0, "II": -14.0, "III": -15.0}
BOOTSTRAP = 99
USUAL: dict[str, Estimator] = {
    "ES": NestedFixedPoint(steps=1, zeros="drop"),
    "LS": NestedFixedPoint(steps=1, zeros="laplace"),
}

NOTES = (
    "ES drops the zeros and LS uses Laplace shares. The paper does not give their weights; ours are those of 2SLS.",
    "Each market has 1,000 taste draws of its own, for which a Gauss rule with the same moments stands in.",
)

# The lower shift, by the least expected sales.
TABLE_2 = {"0.5": "0.250", "0.1": "0.0776", "0.01": "0.00955", "0.001": "0.000993", "0.0001": "0.0000998"}
# Design, markets and zeros. Then the biases and then the standard deviations, of lambda and beta for ES, LS and Bound.
TABLE_3 = """
I    25  9.52%  0.3718 -0.1941  0.2900 -0.2167  0.0422 -0.0432 0.0337 0.0160 0.0221 0.0115 0.0477 0.0352
I    50  9.48%  0.3712 -0.1939  0.2912 -0.2172  0.0172 -0.0216 0.0236 0.0118 0.0164 0.0082 0.0388 0.0284
I   100  9.46%  0.3714 -0.1941  0.2900 -0.2169  0.0002 -0.0065 0.0169 0.0081 0.0112 0.0055 0.0311 0.0234
II   25 18.54%  0.6752 -0.6115  0.4023 -0.4675  0.0142 -0.0302 0.0845 0.0655 0.0315 0.0229 0.0531 0.0536
II   50 18.54%  0.6649 -0.6040  0.3993 -0.4657 -0.0083 -0.0028 0.0580 0.0462 0.0223 0.0158 0.0410 0.0413
II  100 18.50%  0.6624 -0.6021  0.3983 -0.4651 -0.0154  0.0073 0.0422 0.0333 0.0163 0.0114 0.0297 0.0297
III  25 41.13%  0.7302 -1.3220  0.3868 -0.9863 -0.0366  0.0278 0.2022 0.2890 0.0366 0.0460 0.0481 0.0721
III  50 41.09%  0.7092 -1.2947  0.3830 -0.9819 -0.0331  0.0303 0.1373 0.1975 0.0262 0.0323 0.0374 0.0549
III 100 41.09%  0.7070 -1.2935  0.3809 -0.9794 -0.0219  0.0176 0.0911 0.1325 0.0188 0.0232 0.0282 0.0391
IV   25 52.39%  0.4013 -1.1035  0.2907 -1.1412 -0.0499  0.0512 0.1346 0.2435 0.0304 0.0453 0.0530 0.0899
IV   50 52.35%  0.3942 -1.0937  0.2877 -1.1369 -0.0346  0.0330 0.0956 0.1740 0.0214 0.0313 0.0396 0.0635
IV  100 52.36%  0.3916 -1.0901  0.2862 -1.1349 -0.0215  0.0169 0.0687 0.1255 0.0154 0.0227 0.0311 0.0475
"""
# For lambda and beta: the mean standard error, then the coverage of the percentile and of the normal interval.
TABLE_4 = """
I    25  9.52% 0.0473 0.0353 0.8390 0.8250 0.8630 0.7790
I    50  9.48% 0.0400 0.0300 0.8556 0.8675 0.9444 0.9160
I   100  9.46% 0.0324 0.0244 0.8408 0.8458 0.9570 0.9530
II   25 18.54% 0.0563 0.0585 0.8390 0.8630 0.9640 0.9510
II   50 18.54% 0.0423 0.0433 0.7980 0.8340 0.9490 0.9690
II  100 18.50% 0.0309 0.0311 0.8380 0.8750 0.9270 0.9560
III  25 41.13% 0.0537 0.0840 0.7700 0.8310 0.9040 0.9680
III  50 41.09% 0.0388 0.0581 0.8360 0.8760 0.8690 0.9360
III 100 41.09% 0.0290 0.0417 0.8740 0.9250 0.9000 0.9450
IV   25 52.39% 0.0549 0.0971 0.7880 0.8550 0.8710 0.9430
IV   50 52.35% 0.0420 0.0707 0.8490 0.9120 0.8870 0.9530
IV  100 52.36% 0.0312 0.0498 0.8450 0.8980 0.9040 0.9440
"""
# The biases and then the standard deviations of beta, for ES, LS and Bound.
TABLE_5 = """
I   100 84.73% -0.2698 -0.2643 -0.0014 0.0060 0.0058 0.0123
I   200 84.68% -0.2695 -0.2640 -0.0011 0.0042 0.0040 0.0094
I   400 84.71% -0.2692 -0.2639 -0.0005 0.0030 0.0030 0.0066
II  100 91.45% -0.3328 -0.3319 -0.0016 0.0066 0.0061 0.0126
II  200 91.43% -0.3324 -0.3314 -0.0014 0.0049 0.0044 0.0091
II  400 91.43% -0.3320 -0.3313 -0.0007 0.0034 0.0032 0.0067
III 100 95.37% -0.3992 -0.4028 -0.0014 0.0079 0.0070 0.0126
III 200 95.35% -0.3991 -0.4025 -0.0014 0.0056 0.0049 0.0093
III 400 95.36% -0.3986 -0.4023 -0.0010 0.0040 0.0035 0.0065
"""


def rows_of(table: str) -> Iterator[tuple[str, str, int, Target, list[str]]]:
    """Yield each row's name, design, number of markets, share of zeros and other figures."""
    for design, markets, zeros, *figures in map(str.split, table.strip().splitlines()):
        yield f"{design}, T = {markets}", design, int(markets), Target(zeros, None, "zeros", "mean", "zeros"), figures


def _estimation(
    table: str, kind: type[ManyZeros], intercepts: dict[str, float], symbols: list[str], bounds: Bounds
) -> list[Cell]:
    cells, estimators = [], USUAL | {"Bound": bounds}
    for name, design, markets, zeros, figures in rows_of(table):
        columns = zip(figures, product(["bias", "sd"], estimators, symbols), strict=True)
        targets = [
            Target(figure, estimator, PARAMETERS[symbol], statistic, f"{estimator}, {symbol}, {statistic}")
            for figure, (statistic, estimator, symbol) in columns
        ]
        process = kind(intercept=intercepts[design], markets=markets)
        cells.append(Cell(name, process, estimators, [zeros, *targets], sample_measures={"zeros": share_of_zeros}))
    return cells


def _std_error(name: str, sample: Sample, result: BoundsResult) -> float:
    return float(result.std_errors[name])


def _percentile_covers(name: str, sample: Sample, result: BoundsResult) -> float:
    lower, upper = result.conf_int(method="percentile").loc[name]
    return float(lower <= sample.truth[name] <= upper)


def _basic_covers(name: str, sample: Sample, result: BoundsResult) -> float:
    """The basic interval is the percentile one reflected about the estimate."""
    upper, lower = 2 * result.params[name] - result.conf_int(method="percentile").loc[name]
    return float(lower <= sample.truth[name] <= upper)


def _bootstrap_cells(interval: str, covers: Callable[..., float]) -> list[Cell]:
    """Return Table 4's cells, with our `interval` beside the paper's percentile one. `covers` tests its coverage."""
    errors: dict[str, Measure] = {f"{s}, standard error": partial(_std_error, name) for s, name in PARAMETERS.items()}
    covered = {f"{s}, {interval} coverage": partial(covers, name) for s, name in PARAMETERS.items()}
    columns = [(label, "mean", label) for label in errors]
    columns += [(label, "proportion", label) for label in covered]
    columns += [(name, "coverage", f"{symbol}, normal coverage") for symbol, name in PARAMETERS.items()]
    estimators = {"Bound": Bounds(continuous="x", r_max=50, bootstrap=BOOTSTRAP)}
    cells = []
    for name, design, markets, _, figures in rows_of(TABLE_4):
        targets = [Target(figure, "Bound", *column) for figure, column in zip(figures, columns, strict=True)]
        process = ManyZeros(intercept=MANY[design], markets=markets)
        cells.append(Cell(name, process, estimators, targets, errors | covered))
    return cells


def _lower_shifts() -> dict[str, float]:
    return {f"at least {sales}": Bounds.exact_shifts(float(sales))["iota_lower"] for sales in TABLE_2}


STUDIES = [
    Study(
        name="gandhi-lu-shi-2023-table-2",
        title="the largest valid lower shift, by the least expected sales",
        citation=Bounds.citation,
        cells=[Computed("Expected sales", _lower_shifts, {f"at least {k}": text for k, text in TABLE_2.items()})],
        notes=[
            "For least expected sales e near zero the shift is e^(1 + e) to second order, which is 0.00009991 at "
            "e = 0.0001. The paper's last digit there is one lower."
        ],
    ),
    Study(
        name="gandhi-lu-shi-2023-table-3",
        title="bias and standard deviation with 9% to 52% zeros",
        citation=Bounds.citation,
        cells=_estimation(TABLE_3, ManyZeros, MANY, ["lambda", "beta"], Bounds(continuous="x", r_max=50, bootstrap=0)),
        notes=NOTES,
    ),
    Study(
        name="gandhi-lu-shi-2023-table-4",
        title="the bound estimator's bootstrap",
        citation=Bounds.citation,
        cells=_bootstrap_cells("percentile", _percentile_covers),
        replications=20,
        notes=[
            f"Each sample has {BOOTSTRAP} bootstrap replications, where the paper has 500.",
            "Our percentile intervals cover more often than the paper's. See gandhi-lu-shi-2023-table-4-basic.",
        ],
    ),
    Study(
        name="gandhi-lu-shi-2023-table-4-basic",
        title="the bound estimator's bootstrap, with the basic interval",
        citation=Bounds.citation,
        cells=_bootstrap_cells("basic", _basic_covers),
        replications=20,
        notes=[
            "This is a diagnosis, on the samples of gandhi-lu-shi-2023-table-4. The paper's percentile figures stand "
            "beside the basic interval, which is the percentile one reflected about the estimate."
        ],
    ),
    Study(
        name="gandhi-lu-shi-2023-table-5",
        title="bias and standard deviation with 85% to 95% zeros",
        citation=Bounds.citation,
        cells=_estimation(TABLE_5, ExtremeZeros, EXTREME, ["beta"], Bounds(discrete="x", bootstrap=0)),
        notes=["The characteristic has three values, so Bound takes it as discrete, and ES and LS use 1, x and x^2."],
    ),
]
