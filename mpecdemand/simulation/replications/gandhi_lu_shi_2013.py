"""Tables 1 and 7 of Gandhi, Lu and Shi (2013): the confidence sets, and the logit's point estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpecdemand.designs.base import Sample
from mpecdemand.designs.gandhi_lu_shi_2013 import BinaryLogit, LongTail
from mpecdemand.formulations.mpec import MPEC
from mpecdemand.formulations.profiled import ProfiledBounds
from mpecdemand.simulation import share_of_zeros
from mpecdemand.simulation.replications.study import Cell, Study, Target

# By (spread, far): the 50% set, the 95% set, the logit without zeros, the logit on Laplace shares, and the zeros.
TABLE_1 = {
    (0.5, 9.5): ("-1.00 -0.99", "-1.01 -0.98", "-0.86", "-0.81", "13.54%"),
    (1.0, 10.5): ("-1.00 -0.99", "-1.03 -0.96", "-0.77", "-0.71", "15.12%"),
    (1.5, 11.5): ("-1.03 -0.98", "-1.08 -0.93", "-0.67", "-0.63", "15.80%"),
    (2.0, 12.5): ("-1.14 -0.96", "-1.24 -0.89", "-0.58", "-0.56", "16.90%"),
}
BLOCKS = (1, 3, 5)
# By spread: the positive shares, the logit without zeros, and the 50% and then the 95% set for each block length.
TABLE_7 = {
    4: ("83.20%", "0.70", "0.97 1.02", "0.97 1.03", "0.97 1.03", "0.96 1.05", "0.95 1.06", "0.95 1.06"),
    6: ("80.38%", "0.50", "0.96 1.03", "0.96 1.03", "0.96 1.03", "0.93 1.06", "0.93 1.07", "0.92 1.07"),
    8: ("78.46%", "0.32", "0.93 1.10", "0.93 1.10", "0.93 1.10", "0.89 1.26", "0.89 1.26", "0.88 1.26"),
    10: ("76.06%", "0.15", "0.89 1.10", "0.89 1.11", "0.89 1.12", "0.85 1.29", "0.84 1.38", "0.84 1.35"),
}
DROPPED, LAPLACE = "logit without zeros", "logit on Laplace shares"
ONE_SAMPLE = (
    "The paper prints one sample. Ours are medians of the ends and means of the rest, so a difference is judged "
    "against the spread between samples. Each set uses 200 bootstrap draws, and the least true probability as epsilon."
)


@dataclass(frozen=True)
class OracleSet:
    """The paper's set for the slope, which takes epsilon from the true choice probabilities."""

    level: float
    block: int = 1

    def __call__(self, sample: Sample, fit: Callable[..., Any]) -> Any:
        """Return the fitted set."""
        settings = {"level": self.level, "block": self.block, "epsilon": sample.latent["epsilon"]}
        return fit(sample.model, ProfiledBounds(parameters="x", continuous="x", r_max=50, draws=200, **settings))


def share_sold(sample: Sample) -> float:
    """Return the fraction of rows with a sale."""
    return 1 - share_of_zeros(sample)


def _ends(sets: dict[str, OracleSet], printed: list[str]) -> list[Target]:
    return [
        Target(text, label, "x", f"median_{side}", f"{label}, {side}")
        for label, pair in zip(sets, printed, strict=True)
        for side, text in zip(("lower", "upper"), pair.split(), strict=True)
    ]


def _binary_cell(spread: float, far: float) -> Cell:
    *printed, dropped, laplace, zeros = TABLE_1[spread, far]
    sets = {f"{level:.0%} set": OracleSet(level) for level in (0.5, 0.95)}
    return Cell(
        f"sigma {spread:g}, x {far:g}",
        BinaryLogit(spread=spread, far=far),
        {**sets, DROPPED: MPEC(steps=1, zeros="drop"), LAPLACE: MPEC(steps=1, zeros="laplace")},
        [
            *_ends(sets, printed),
            Target(dropped, DROPPED, "x", "mean", DROPPED),
            Target(laplace, LAPLACE, "x", "mean", LAPLACE),
            Target(zeros, None, "zeros", "mean", "zeros"),
        ],
        sample_measures={"zeros": share_of_zeros},
    )


def _long_tail_cell(spread: int) -> Cell:
    sold, dropped, *printed = TABLE_7[spread]
    sets = {f"{level:.0%} set, block {block}": OracleSet(level, block) for level in (0.5, 0.95) for block in BLOCKS}
    return Cell(
        f"xi_c {spread}",
        LongTail(spread=spread),
        {**sets, DROPPED: MPEC(steps=1, zeros="drop")},
        [
            *_ends(sets, printed),
            Target(dropped, DROPPED, "x", "mean", DROPPED),
            Target(sold, None, "sold", "mean", "positive shares"),
        ],
        sample_measures={"sold": share_sold},
    )


STUDIES = [
    Study(
        name="gandhi-lu-shi-2013-table-1",
        title="confidence sets and logit estimates of a binary choice's slope, whose true value is -1",
        citation=ProfiledBounds.citation,
        cells=[_binary_cell(*settings) for settings in TABLE_1],
        paper_replications=1,
        replications=20,
        notes=[ONE_SAMPLE],
    ),
    Study(
        name="gandhi-lu-shi-2013-table-7",
        title="block-bootstrap sets and logit estimates with a long tail of products; the true slope is 1",
        citation=ProfiledBounds.citation,
        cells=[_long_tail_cell(spread) for spread in TABLE_7],
        paper_replications=1,
        replications=10,
        notes=[
            ONE_SAMPLE,
            "The paper omits the intercept. It is -13 here, which matches the positive shares at xi_c = 4.",
            "At xi_c = 8 and 10 the design as written does not give the paper's data: one product's shock often takes "
            "most of a market, so the best sellers have zeros too, and our sets are much wider.",
        ],
    ),
]
