"""Tables 1 and 2 of Lieber and Wiemann: the error in the price coefficient as markets get more consumers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpecdemand.designs.base import Sample
from mpecdemand.designs.lieber_wiemann import LieberWiemann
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
NOTES = (
    "The errors are median absolute errors, as the paper's text says. Its tables are headed 'mean'.",
    "EZ-MPEC's minimiser is a set here, and the paper does not say which point it takes. Ours is the likeliest, so "
    "that column compares two rules of selection.",
)


def on_true_shares(sample: Sample, fit: Callable[..., Any]) -> Any:
    """Estimate from the choice probabilities, which no analyst sees."""
    return fit(sample.latent["model"], MPEC(steps=1))


def _cell(consumers: int, printed: str, design: LieberWiemann) -> Cell:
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
    design = replace(design, consumers=consumers)
    return Cell(f"n = {consumers}", design, estimators, targets, sample_measures={"zeros": share_of_zeros})


def _study(name: str, model: str, table: dict[int, str], design: LieberWiemann, *notes: str) -> Study:
    return Study(
        name=f"lieber-wiemann-2025-{name}",
        title=f"the error in the price coefficient, {model}",
        citation=EZMPEC.citation,
        cells=[_cell(consumers, printed, design) for consumers, printed in table.items()],
        notes=(*NOTES, *notes),
    )


STUDIES = [
    _study("table-1", "in the logit", TABLE_1, LieberWiemann()),
    _study(
        "table-2",
        "with five random coefficients",
        TABLE_2,
        LieberWiemann(random=True),
        "The design as written has fewer zeros than the paper prints. See lieber-wiemann-2025-table-2-fixed-price.",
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
