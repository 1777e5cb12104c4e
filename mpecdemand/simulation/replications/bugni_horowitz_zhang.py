"""Coverage and width of the sets of Bugni, Horowitz and Zhang (2026). The paper has no table of either."""

from dataclasses import replace
from functools import lru_cache, partial

from mpecdemand.designs.base import Sample
from mpecdemand.designs.bugni_horowitz_zhang import BugniHorowitzZhang
from mpecdemand.formulations.common.base import new_search
from mpecdemand.formulations.market_size.estimator import CRITICAL_VALUES, UnknownMarketSize
from mpecdemand.formulations.market_size.sets import Sets
from mpecdemand.model.model import Model
from mpecdemand.simulation.replications.study import Cell, Study, Target

REPORTED = ("prices", "sigma[prices]")
# With an error of the whole radius, the true outside share is at an end of its interval, where inequalities bind.
INFORMATION = {
    "above 0.6": (BugniHorowitzZhang(), UnknownMarketSize(outside=(0.6, 1))),
    "within 0.01": (BugniHorowitzZhang(error=0.01), UnknownMarketSize(radius=0.01, benchmark="benchmark")),
    "known": (BugniHorowitzZhang(), UnknownMarketSize(radius=0, benchmark="benchmark")),
}
DESIGN = (
    "300 markets of 3 products, a price coefficient with mean -2 and standard deviation 0.5, and a nominal level of "
    "95%. The cells give what is known of the outside share."
)


@lru_cache(1)
def _sets(formulation: UnknownMarketSize, model: Model) -> Sets:
    return Sets(formulation, model, new_search())


def accepts_truth(formulation: UnknownMarketSize, kind: str, sample: Sample) -> float:
    """Return 1 if the test with this critical value accepts the whole true parameter vector, and 0 if not."""
    sets = _sets(formulation, sample.model)
    inequalities = sets.inequalities
    x = sample.truth[list(sample.model.parameters.names)].to_numpy() / inequalities.coordinates.scale
    return float(inequalities.statistic(inequalities.largest(x)) <= sets.critical_value(x, kind))


def _joint(name: str, design: BugniHorowitzZhang, formulation: UnknownMarketSize) -> Cell:
    tests = {kind: partial(accepts_truth, formulation, kind) for kind in CRITICAL_VALUES}
    targets = [Target("%", None, kind, "proportion", f"{kind}, coverage") for kind in tests]
    return Cell(name, design, {}, targets, sample_measures=tests)


def _projected(name: str, design: BugniHorowitzZhang, formulation: UnknownMarketSize) -> Cell:
    estimators = {kind: replace(formulation, critical=kind, parameters=REPORTED) for kind in CRITICAL_VALUES}
    rows = [(kind, kind, "coverage", "median_width") for kind in CRITICAL_VALUES]
    rows.append(("estimated set", CRITICAL_VALUES[0], "range_coverage", "median_range_width"))
    targets = [
        Target(unit, kind, parameter, statistic, f"{parameter}, {label}, {words}")
        for parameter in REPORTED
        for label, kind, coverage, width in rows
        for unit, statistic, words in (("%", coverage, "coverage"), ("", width, "median width"))
    ]
    return Cell(name, design, estimators, targets)


STUDIES = [
    Study(
        name="bugni-horowitz-zhang-coverage",
        title="how often the confidence set holds the whole parameter vector",
        citation=UnknownMarketSize.citation,
        cells=[_joint(name, *pair) for name, pair in INFORMATION.items()],
        replications=300,
        notes=[DESIGN],
    ),
    Study(
        name="bugni-horowitz-zhang-widths",
        title="coverage and width of the projections",
        citation=UnknownMarketSize.citation,
        cells=[_projected(name, *pair) for name, pair in INFORMATION.items()],
        replications=30,
        notes=[DESIGN],
    ),
]
