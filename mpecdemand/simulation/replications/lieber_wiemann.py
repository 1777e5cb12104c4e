"""Tables 1 and 2 of Lieber and Wiemann: the error in the price coefficient as markets get more consumers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpecdemand.designs.base import Sample
from mpecdemand.designs.lieber_wiemann import LieberWiemann
from mpecdemand.formulations.counts import CountGMM
from mpecdemand.formulations.ezmpec import EZMPEC
from mpecdemand.formulations.mpec import MPEC
from mpecdemand.simulation import share_of_zeros
from mpecdemand.simulation.replications.study import Cell, Study, Target

# Consumers: the share of zeros, then the errors on the true shares, with zeros dropped, and of EZ-MPEC.
TABLE_1 = {
    500: "0.133 0.094 0.317 0.231",
    750: "0.110 0.091 0.289 0.186",
    1000: "0.095 0.088 0.260 0.185",
    2000: "0.068 0.091 0.191 0.166",
    3000: "0.054 0.084 0.167 0.154",
    4000: "0.046 0.088 0.173 0.150",
    5000: "0.040 0.092 0.150 0.158",
}
TABLE_2 = {
    500: "0.091 0.146 0.312 0.350",
    750: "0.072 0.143 0.296 0.298",
    1000: "0.061 0.148 0.263 0.250",
    2000: "0.040 0.151 0.222 0.205",
    3000: "0.031 0.142 0.213 0.189",
    4000: "0.026 0.146 0.199 0.178",
    5000: "0.023 0.134 0.199 0.171",
}
NEAR = "EZ-MPEC near CountGMM"
NOTES = (
    "The errors are median absolute errors, as the paper's text says. Its tables are headed 'mean'.",
    "EZ-MPEC's minimiser is a set here, and the paper does not say which point it takes. Ours is the likeliest, so "
    "that column compares two rules of selection.",
)
COUNTS_NOTE = (
    "CountGMM is this package's own. It assumes normal shocks of one variance, which this design has and the paper's "
    f"estimators do not need. '{NEAR}' is the minimiser of EZ-MPEC that is nearest to its estimate."
)


def on_true_shares(sample: Sample, fit: Callable[..., Any]) -> Any:
    """Estimate from the choice probabilities, which no analyst sees."""
    return fit(sample.latent["model"], MPEC(steps=1))


def _cell(consumers: int, printed: str, design: LieberWiemann, counts: bool) -> Cell:
    estimators: dict[str, Any] = {
        "True shares": on_true_shares,
        "Zeros dropped": MPEC(steps=1, zeros="drop"),
        "EZ-MPEC": EZMPEC(ranges=False),
    }
    zeros, *errors = printed.split()
    targets = [Target(zeros, None, "zeros", "mean", "Share of zeros")]
    targets += [
        Target(error, label, "prices", "median_absolute_error", label)
        for error, label in zip(errors, estimators, strict=True)
    ]
    added: dict[str, Any] = {}
    if counts:
        added = {"CountGMM": CountGMM(), NEAR: EZMPEC(ranges=False, select=CountGMM())}
        targets += [Target("", label, "prices", "median_absolute_error", label) for label in (NEAR, "CountGMM")]
        targets.append(Target("%", "CountGMM", "prices", "coverage", "CountGMM, coverage of 95% intervals"))
    design = replace(design, consumers=consumers)
    return Cell(f"n = {consumers}", design, estimators, targets, sample_measures={"zeros": share_of_zeros}, added=added)


def _study(
    name: str, model: str, table: dict[int, str], design: LieberWiemann, *notes: str, counts: bool = False
) -> Study:
    """With `counts`, CountGMM and the minimiser nearest to it stand beside the paper's estimators."""
    shared = (*NOTES, COUNTS_NOTE) if counts else NOTES
    return Study(
        name=f"lieber-wiemann-2025-{name}",
        title=f"the error in the price coefficient, {model}",
        citation=EZMPEC.citation,
        cells=[_cell(consumers, printed, design, counts) for consumers, printed in table.items()],
        notes=(*shared, *notes),
    )


STUDIES = [
    _study("table-1", "in the logit", TABLE_1, LieberWiemann(), counts=True),
    _study(
        "table-2",
        "with five random coefficients",
        TABLE_2,
        LieberWiemann(random=True),
        "The design as written has fewer zeros than the paper prints. See lieber-wiemann-2025-table-2-small-sigma.",
    ),
    _study(
        "table-2-small-sigma",
        "with five random coefficients, that of the price varying little",
        TABLE_2,
        LieberWiemann(random=True, price_sigma=0.2),
        "This is not the design as written: here the price coefficient has a standard deviation of 0.2, not 1. It is a "
        "diagnosis of why Table 2 differs, chosen because it gives the paper's shares of zeros.",
        counts=True,
    ),
    _study(
        "table-2-fixed-price",
        "with four random coefficients",
        TABLE_2,
        LieberWiemann(random=True, random_price=False),
        "This is not the design as written: here all consumers have the same price coefficient. It is a diagnosis of "
        "why Table 2 differs, chosen because it gives the paper's shares of zeros.",
    ),
]
