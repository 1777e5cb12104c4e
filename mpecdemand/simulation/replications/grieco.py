"""Grieco, Murry, Pinkse and Sagl (2025): Tables 2 and 3, and the baseline row of Tables 4, 6 and 7."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from mpecdemand.demand.integration import Quadrature
from mpecdemand.designs.base import Sample
from mpecdemand.designs.grieco import PIS, SIGMAS, Grieco, diversion_error
from mpecdemand.formulations.likelihood import CLEER, MDLE
from mpecdemand.formulations.micro import MicroGMM
from mpecdemand.runtime.arrays import Array
from mpecdemand.simulation.experiment import Estimator
from mpecdemand.simulation.replications.study import Cell, Study, Target


class PseudoRandomGrieco(Grieco):
    """The same markets and consumers, with plain Monte Carlo agents."""

    def _normals(self, generator: np.random.Generator) -> Iterable[Array]:
        return generator.normal(size=(4, self.markets * self.draws))


def gmm_from_the_truth(sample: Sample, fit: Callable[..., Any]) -> Any:
    """Fit GMM-M from the true parameters, which are one of the paper's three starts."""
    return fit(sample.model, MicroGMM(), start=sample.truth)


ESTIMATORS: dict[str, Estimator] = {
    "CLEER": CLEER(steps=1, check_integration=False),
    "GMM-M": gmm_from_the_truth,
    "MDLE": MDLE(steps=1, check_integration=False),
}
WITH_MORE_NODES = {label: ESTIMATORS[label] for label in ("CLEER", "GMM-M")} | {
    "CLEER, 19 nodes": CLEER(steps=1, check_integration=False, integration=Quadrature(19))
}
NOTES = (
    "GMM-M has one start, at the truth. The paper takes the best of three, of which that is one.",
    "CLEER and MDLE take one step, with 11 nodes a dimension, as in the paper.",
)

DESIGNS = {
    "Baseline": Grieco(),
    "I = 250": Grieco(consumers=250),
    "I = 4,000": Grieco(consumers=4_000),
    "M = 10": Grieco(markets=10, consumers=5_000),
    "M = 1,000": Grieco(markets=1_000, consumers=50),
    **{f"pi = {pi}, sigma = {s}": Grieco(pi=pi, sigma=s) for s in (0.3, 1, 2) for pi in (0.3, 1, 2)},
    "a = 0.15": Grieco(strength=0.15),
    "a = 1": Grieco(strength=1),
    **{f"Nodes, sigma = {sigma}": Grieco(sigma=sigma) for sigma in (2, 2.5, 3)},
}

# By statistic: CLEER, GMM-M and MDLE for each of pi1, pi2, sigma1, sigma2 and beta1.
BASELINE = {
    "median_absolute_error": (
        "0.017 0.034 0.022 0.014 0.020 0.022 0.032 0.068 0.041 0.026 0.034 0.043 0.038 0.051 0.040"
    ),
    "coverage": "96.7% 94.2% 95.0% 94.7% 94.8% 95.0% 96.0% 95.3% 95.7% 95.0% 95.0% 94.7% 95.8% 94.0% 95.2%",
    "median_std_error": "0.026 0.048 0.032 0.021 0.028 0.031 0.051 0.101 0.061 0.040 0.052 0.062 0.056 0.076 0.060",
}

# For sigma1: CLEER, GMM-M and MDLE for each statistic.
TABLE_2_STATISTICS = ("median_absolute_error", "bias", "coverage", "median_std_error")
TABLE_2 = {
    "I = 250": "0.051 0.069 0.087 -0.007 -0.004 -0.007 0.951 0.967 0.945 0.078 0.103 0.123",
    "Baseline": "0.032 0.068 0.041 -0.002 0.003 -0.003 0.960 0.953 0.957 0.051 0.101 0.061",
    "I = 4,000": "0.020 0.067 0.021 -0.008 -0.000 -0.009 0.936 0.957 0.935 0.029 0.101 0.031",
    "M = 10": "0.039 0.149 0.041 -0.008 -0.010 -0.008 0.957 0.974 0.957 0.060 0.218 0.063",
    "M = 1,000": "0.015 0.018 0.042 0.001 0.001 -0.008 0.949 0.945 0.952 0.022 0.026 0.061",
}

# The median diversion error of the three estimators, and of the logit. Then its 90th percentile, in the same order.
TABLE_3 = {
    "Baseline": "1.039 1.498 1.304 27.636 1.651 2.919 2.032 31.093",
    "I = 250": "1.286 1.557 2.292 27.663 2.291 2.897 4.035 31.003",
    "I = 4,000": "0.829 1.517 0.863 27.606 1.172 2.907 1.238 30.820",
    "M = 10": "1.208 3.079 1.298 27.353 2.098 7.018 2.175 35.567",
    "M = 1,000": "0.725 0.737 1.231 27.081 0.999 1.021 2.105 34.814",
    "pi = 0.3, sigma = 0.3": "0.644 0.953 0.789 2.712 1.133 1.739 1.359 3.428",
    "pi = 1, sigma = 0.3": "0.607 1.112 0.652 14.854 0.900 1.998 0.985 17.039",
    "pi = 2, sigma = 0.3": "1.343 2.075 1.358 60.232 1.671 3.744 1.721 65.964",
    "pi = 0.3, sigma = 1": "1.073 1.197 2.614 14.874 2.118 2.408 4.682 17.399",
    "pi = 2, sigma = 1": "1.768 2.863 1.878 76.397 2.404 5.228 2.577 83.200",
    "pi = 0.3, sigma = 2": "2.640 2.427 15.302 60.433 5.038 4.522 22.650 66.293",
    "pi = 1, sigma = 2": "2.645 2.863 5.338 76.330 4.569 5.367 8.483 82.870",
    "pi = 2, sigma = 2": "3.297 4.257 4.227 132.494 4.800 7.605 6.512 143.081",
    "a = 0.15": "1.200 7.959 1.415 29.214 1.969 14.937 2.299 32.918",
    "a = 1": "0.808 0.949 1.087 23.023 1.206 1.506 1.778 25.670",
    "Nodes, sigma = 2": "2.631 2.856 2.497 76.109 4.524 5.578 4.186 82.823",
    "Nodes, sigma = 2.5": "5.492 3.871 3.596 118.481 8.533 6.914 5.869 127.526",
    "Nodes, sigma = 3": "12.901 5.272 5.365 172.998 17.299 9.231 8.978 185.756",
}


def _estimators(cell: str) -> Mapping[str, Estimator]:
    return WITH_MORE_NODES if cell.startswith("Nodes") else ESTIMATORS


def _cell(name: str, printed: str, figures: list[tuple[str | None, str, str]]) -> Cell:
    targets = [Target(text, *figure) for text, figure in zip(printed.split(), figures, strict=True)]
    measures: dict[str, Callable[..., float]] = {
        "diversion error": partial(diversion_error, as_tabulated=True),
        "equation 28": diversion_error,
    }
    of_logit = {f"logit {label}": measure for label, measure in measures.items()}
    return Cell(name, DESIGNS[name], _estimators(name), targets, measures, of_logit)


def _diversion_cell(name: str, printed: str) -> Cell:
    columns: list[tuple[str | None, str]] = [(label, "diversion error") for label in _estimators(name)]
    columns.append((None, "logit diversion error"))
    return _cell(name, printed, [(*column, each) for each in ("median", "percentile_90") for column in columns])


def _study(tables: str, title: str, cells: list[Cell], *notes: str) -> Study:
    return Study(name=f"grieco-{tables}", title=title, citation=CLEER.citation, cells=cells, notes=NOTES + notes)


DIVERSION_CELLS = [_diversion_cell(*row) for row in TABLE_3.items()]

STUDIES = [
    _study(
        "table-2",
        "the first random coefficient, as the sample and the number of markets grow",
        [
            _cell(name, text, [(label, SIGMAS[0], each) for each in TABLE_2_STATISTICS for label in ESTIMATORS])
            for name, text in TABLE_2.items()
        ],
    ),
    _study(
        "table-3",
        "the error in diversion ratios",
        DIVERSION_CELLS,
        "Products are weighted by s_j / s_0, which gives the paper's figures for the logit. Equation 28 prints "
        "s_j / (1 - s_0), which does not.",
        "The agents are quasi-random, as appendix G.2 says. See grieco-table-3-pseudo-random for the other reading.",
    ),
    _study(
        "table-3-pseudo-random",
        "the error in diversion ratios, with plain Monte Carlo agents",
        [replace(cell, design=PseudoRandomGrieco(**asdict(DESIGNS[cell.name]))) for cell in DIVERSION_CELLS],
        "Appendix G.2 calls the 10,000 draws quasi-Monte Carlo, and H.2 Monte Carlo. This study follows H.2, on the "
        "samples of grieco-table-3, as a diagnosis of why some of our errors there are smaller than the paper's.",
    ),
    _study(
        "tables-4-6-7",
        "errors, coverage and standard errors in the baseline design",
        [
            _cell(
                "Baseline",
                " ".join(BASELINE.values()),
                [(label, name, each) for each in BASELINE for name in [*PIS, *SIGMAS, "x1"] for label in ESTIMATORS],
            )
        ],
    ),
]
