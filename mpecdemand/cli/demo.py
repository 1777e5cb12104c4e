"""`mpecdemand demo`: three simulated data sets, each with its estimators beside the truth."""

import textwrap
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated

import typer

from mpecdemand.cli.exits import NOT_CONVERGED
from mpecdemand.cli.output import print_text

if TYPE_CHECKING:
    from mpecdemand.designs.base import Sample
    from mpecdemand.formulations.common.base import Formulation
    from mpecdemand.results.outcome import Outcome

Example = tuple[str, "Sample", str, Mapping[str, "Formulation"]]
COLUMNS = "  {:<32}{:>9}  {:<20}{:<20}{:>7}"


def demo(seed: Annotated[int, typer.Option(min=0, help="Seeds the simulated data.")] = 0) -> None:
    """Simulate markets that break the textbook assumptions, and show the estimators beside the truth."""
    from mpecdemand.estimation import fit
    from mpecdemand.formulations.counts.result import CountResult

    converged = True
    for introduction, sample, parameter, estimators in _examples(seed):
        print_text(textwrap.fill(introduction, 90) + "\n")
        print_text(COLUMNS.format(parameter, "Estimate", "95% interval", "Estimated set", "Seconds"))
        print_text(COLUMNS.format("The truth", f"{sample.truth[parameter]:.3f}", "", "", "").rstrip())
        tests = []
        for label, formulation in estimators.items():
            began = time.perf_counter()
            result = fit(sample.model, formulation, seed=seed, jobs=1)
            print_text(COLUMNS.format(label, *_cells(result, parameter), f"{time.perf_counter() - began:.2f}"))
            converged &= result.converged
            if isinstance(result, CountResult) and (test := result.specification_test):
                finding = "rejects" if result.rejected else "does not reject"
                tests.append(f"\n  {label}'s specification test {finding} its assumption (p = {test.p_value:.2g}).\n")
        print_text("".join(tests))
    print_text("For your own data, start with: mpecdemand check sales.csv --quantity units --size customers")
    if not converged:
        raise typer.Exit(NOT_CONVERGED)


def _examples(seed: int) -> Iterator[Example]:
    import mpecdemand as md
    from mpecdemand.designs.bugni_horowitz_zhang import BugniHorowitzZhang
    from mpecdemand.designs.gandhi_lu_shi_2023 import Scanner
    from mpecdemand.designs.grieco import Grieco

    sample = Scanner(markets=150, products=30).simulate(seed)
    sales = sample.model.data.sales.amounts
    yield (
        f"1. Zero sales. Of {len(sales):,} rows of scanner data, {(sales == 0).mean():.0%} sold nothing. Dropping or "
        "smoothing them pulls the price coefficient towards zero. Use CountGMM, which assumes that the demand shock is "
        "normal, as it is here, beside Bounds and ProfiledBounds, which do without that assumption.",
        sample,
        "prices",
        {
            "MPEC, zeros dropped": md.MPEC(zeros="drop"),
            "MPEC, Laplace shares": md.MPEC(zeros="laplace"),
            "CountGMM": md.CountGMM(),
            "Bounds": md.Bounds(bootstrap=50),
            "ProfiledBounds": md.ProfiledBounds(parameters="prices", r_max=1, draws=100),
        },
    )
    yield (
        "2. Consumer data. A sample of 500 consumers in each of 10 markets shows how tastes vary with a demographic. "
        "The likelihood uses all of it, and micro moments a part.",
        Grieco(markets=10, consumers=500, draws=500).simulate(seed),
        "pi[x1:z1]",
        {"MicroGMM": md.MicroGMM(), "MDLE": md.MDLE(), "CLEER": md.CLEER()},
    )
    yield (
        "3. An unknown market size. Only quantities are observed, so the answer is a set. In this logit the price "
        "coefficient needs no guess at the outside share, but the intercept is only as good as that guess.",
        BugniHorowitzZhang(sigma=0).simulate(seed),
        "Intercept",
        {
            "Outside share known to 0.001": md.UnknownMarketSize(radius=0.001, benchmark="benchmark"),
            "Outside share known to 0.01": md.UnknownMarketSize(radius=0.01, benchmark="benchmark"),
            "Outside share unknown": md.UnknownMarketSize(),
        },
    )


def _cells(result: "Outcome", parameter: str) -> tuple[str, str, str]:
    if not result.converged:
        return "", "NOT CONVERGED", ""
    row = result.tidy().loc[parameter].dropna()
    confidence, minimisers = (
        f"[{row[low]:.3f}, {row[high]:.3f}]" if low in row and high in row else ""
        for low, high in (("lower", "upper"), ("range_lower", "range_upper"))
    )
    return f"{row['estimate']:.3f}" if "estimate" in row else "", confidence, minimisers
