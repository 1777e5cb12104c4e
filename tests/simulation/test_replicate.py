import json
from dataclasses import replace

import numpy as np
import pytest
from simulations import LogitDesign
from typer.testing import CliRunner

import mpecdemand as md
from mpecdemand.cli import app
from mpecdemand.simulation import Figure, share_of_zeros, statistics
from mpecdemand.simulation.replications import catalogue
from mpecdemand.simulation.replications.study import Cell, Computed, Study, Target
from mpecdemand.simulation.replications.table import Line, Table

TARGETS = [Target("-1.50", "MPEC", "prices", "mean"), Target("7.00", "MPEC", "x", "mean", "far off")]
STUDY = Study(
    name="test-table-1",
    title="A small table",
    citation="No paper.",
    replications=5,
    cells=[
        Cell("T = 10", LogitDesign(10), {"MPEC": md.MPEC()}, TARGETS),
        Cell("T = 12", LogitDesign(12), {"MPEC": md.MPEC()}, TARGETS),
        Cell("zeros", LogitDesign(10, 5), {"MPEC": md.MPEC()}, TARGETS),
        Computed("exact", lambda: {"third": 1 / 3, "half": 0.5}, {"third": "33.3%", "half": "0.49"}),
    ],
)


@pytest.fixture
def replicate(monkeypatch):
    monkeypatch.setattr(catalogue, "studies", lambda: {STUDY.name: STUDY})
    return lambda *words: CliRunner().invoke(app, ["replicate", "--jobs", "1", *words])


def test_only_what_differs_is_marked(replicate):
    ran = replicate(STUDY.name, "--cell", "T = 10", "--cell", "exact", "--json")
    assert ran.exit_code == 0
    assert [row["differs"] for row in json.loads(ran.stdout)["figures"]] == [False, True, False, True]
    assert "2 of 4 figures differ" in replicate(STUDY.name, "--cell", "T = 10", "--cell", "exact").stdout
    assert "| exact | third | 33.3% | 33.33% |" in replicate(STUDY.name, "--cell", "exact", "--markdown").stdout


def test_a_cell_is_the_same_alone_and_when_extended(tmp_path):
    both = STUDY.run(3, cells="T = *", jobs=1).frame
    STUDY.run(2, cells="T = 12", jobs=1, checkpoint=tmp_path)
    assert list(STUDY.run(3, cells="T = 12", jobs=1, checkpoint=tmp_path).frame.ours) == list(both.ours[2:])


def test_true_figures_are_marked_about_once_in_a_hundred():
    generator = np.random.default_rng(0)
    lines = [
        Line("", "", f"{generator.normal(size=50).mean():.4f}", statistics.mean(generator.normal(size=30)))
        for _ in range(3000)
    ]
    assert 0.003 < np.mean([line.differs(50) for line in lines]) < 0.016
    assert Line("", "", "1.0", Figure(9.0, np.nan, 1)).differs(50) is None


def test_a_figure_that_the_paper_lacks_is_not_judged():
    table = Table("Title", "No paper.", 100, (Line("cell", "coverage", "%", Figure(0.9512, 0.02, 50)),))
    assert "| cell | coverage | - | 95.1% | 2.0% | 50 |  |" in table.markdown()
    assert "differ" not in repr(table)
    assert table.frame.differs.isna().all()


def test_a_figure_lost_to_failures_is_reported(replicate):
    ran = replicate(STUDY.name, "--cell", "zeros", "--replications", "2")
    assert ran.exit_code == 3
    assert "MPEC failed in 2 of 2 samples" in ran.stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "--list"),
        (["test-table-2"], "Did you mean 'test-table-1'"),
        ([STUDY.name, "--cell", "T = 11"], "has no cell"),
        ([STUDY.name, "--replications", "0"], "at least 1"),
        ([STUDY.name, "--json", "--markdown"], "not both"),
    ],
)
def test_bad_input_is_named(replicate, words, message):
    ran = replicate(*words)
    assert ran.exit_code == 2
    assert message in ran.output


def test_the_pseudo_random_study_changes_only_the_agents():
    quasi, plain = (
        replace(catalogue.find_study(name).cells[1].design, markets=2, draws=1024).simulate().model.data
        for name in ("grieco-table-3", "grieco-table-3-pseudo-random")
    )
    assert quasi.products.equals(plain.products)
    assert quasi.consumers.table.equals(plain.consumers.table)
    errors = [data.agents.table.groupby("market_ids").mean().abs().to_numpy().mean() for data in (quasi, plain)]
    assert 10 * errors[0] < errors[1] < 2 / np.sqrt(1024)


def test_the_catalogue_lists_well_formed_studies():
    listed = json.loads(CliRunner().invoke(app, ["replicate", "--list", "--json"]).stdout)
    assert "gandhi-lu-shi-2023-table-3" in listed
    for study in map(catalogue.find_study, listed):
        assert len({cell.name for cell in study.cells}) == len(study.cells)
        for cell in (cell for cell in study.cells if isinstance(cell, Cell)):
            for target in cell.targets:
                assert target.estimator in (None, *cell.estimators, *cell.added)
                assert target.statistic in (*statistics.STATISTICS, "failures")
                assert np.isnan(Line("", "", target.paper, statistics.MISSING).paper) == (target.paper in "%")


def test_count_gmm_joins_a_checkpoint_of_lieber_and_wiemanns_own_estimators(tmp_path):
    study = catalogue.find_study("lieber-wiemann-2025-table-1")
    without = replace(study, cells=[replace(study.cells[0], added={}, targets=study.cells[0].targets[:4])])
    without.run(1, jobs=1, checkpoint=tmp_path)
    table = study.run(2, cells="n = 500", jobs=1, checkpoint=tmp_path)
    ours = table.frame.set_index("figure").ours
    assert not table.failures
    assert ours[["EZ-MPEC near CountGMM", "CountGMM", "CountGMM, coverage of 95% intervals"]].notna().all()


def test_a_small_price_sigma_gives_the_zeros_of_lieber_and_wiemanns_table_2():
    small, written = (
        catalogue.find_study(f"lieber-wiemann-2025-table-2{end}").cells[0] for end in ("-small-sigma", "")
    )
    assert [cell.design.simulate().truth["sigma[prices]"] for cell in (small, written)] == [0.2, 1]
    zeros = [
        np.mean([share_of_zeros(replace(cell.design, markets=200).simulate(seed)) for seed in range(20)])
        for cell in (small, written)
    ]
    assert zeros[0] == pytest.approx(0.091, abs=0.007)
    assert zeros[1] < 0.08
    with pytest.raises(md.InputError, match="needs a random price"):
        replace(small.design, random=False)
