import io
import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from simulations import LogitDesign

import mpecdemand as md
from mpecdemand.runtime import progress
from mpecdemand.simulation import share_of_zeros, statistics

DESIGN = LogitDesign(markets=10)


@pytest.fixture(scope="module")
def run():
    return md.monte_carlo(DESIGN, md.MPEC(), replications=8, jobs=1)


def saved(checkpoint):
    return [json.loads(line)["replication"] for line in checkpoint.read_text().splitlines()[1:]]


def test_figures_are_those_of_a_plain_loop(run):
    fits = [md.fit(DESIGN.simulate(np.random.SeedSequence(0, spawn_key=(r, 0))).model) for r in range(8)]
    errors = np.array([fit.params["prices"] + 1.5 for fit in fits])
    covered = np.abs(errors) < 1.959964 * np.array([fit.std_errors["prices"] for fit in fits])
    expected = {
        "bias": errors.mean(),
        "bias_simulation_error": errors.std(ddof=1) / np.sqrt(8),
        "sd": errors.std(ddof=1),
        "median_absolute_error": np.median(np.abs(errors)),
        "coverage": covered.mean(),
        "failures": 0,
    }
    np.testing.assert_allclose(run.summary().loc["MPEC", "prices"][list(expected)], list(expected.values()))


@pytest.mark.parametrize(
    ("summarise", "draw"),
    [
        (statistics.mean, lambda g, size: g.exponential(size=size)),
        (statistics.standard_deviation, lambda g, size: g.laplace(size=size)),
        (statistics.root_mean_square, lambda g, size: g.normal(1, size=size)),
        (statistics.median, lambda g, size: g.standard_cauchy(size)),
        (statistics.percentile_90, lambda g, size: g.gamma(4, size=size)),
        (statistics.proportion, lambda g, size: g.random(size) < 0.9),
    ],
)
def test_simulation_errors_are_the_spread_over_repeated_experiments(summarise, draw):
    figures = np.array([summarise(values) for values in draw(np.random.default_rng(0), (600, 400))])
    assert figures[:, 1].mean() == pytest.approx(figures[:, 0].std(), rel=0.1)


def test_the_90th_percentile_is_the_exponentials_and_has_no_error_from_few_values():
    values = np.random.default_rng(0).exponential(size=100_000)
    assert statistics.percentile_90(values).value == pytest.approx(np.log(10), rel=0.01)
    assert np.isnan(statistics.percentile_90(values[:29]).error)


def test_a_proportion_has_an_error_when_every_event_occurs_and_is_for_events_alone():
    measures = {"always": lambda sample: 1.0, "half": lambda sample: 0.5}
    run = md.monte_carlo(DESIGN, {}, replications=6, sample_measures=measures, jobs=1)
    assert run.figure(None, "always", "proportion") == pytest.approx((1, np.sqrt(0.8 * 0.2 / 10), 6))
    assert np.isnan(run.figure(None, "half", "proportion").value)


def test_a_replication_depends_on_nothing_but_the_seed_and_its_number(run):
    fewer = md.monte_carlo(DESIGN, {"other": md.MPEC(steps=1), "MPEC": md.MPEC()}, replications=3, jobs=1).records
    pd.testing.assert_frame_equal(fewer.query("estimator == 'MPEC'").reset_index(drop=True), run.records[:9])
    other = md.monte_carlo(DESIGN, md.MPEC(), replications=1, seed=1).records
    assert not np.isin(other.estimate, run.records.estimate).any()


def test_failures_are_counted_and_left_out():
    def unsettled(sample, fit):
        return replace(fit(sample.model, md.MPEC(zeros="drop")), failures=("It is flat.",))

    estimators = {"refuses": md.MPEC(), "unsettled": unsettled}
    measures = {"zeros": share_of_zeros}
    run = md.monte_carlo(LogitDesign(10, 700), estimators, replications=8, sample_measures=measures, jobs=1)
    with_zeros = run.records.query("quantity == 'zeros' and estimate > 0").replication
    assert 0 < len(with_zeros) < 8
    assert list(run.failures.query("estimator == 'refuses'").replication) == list(with_zeros)
    assert run.figure("refuses", "prices", "bias").replications == 8 - len(with_zeros)
    assert run.figure("unsettled", None, "failures").value == 1
    assert np.isnan(run.figure("unsettled", "prices", "bias").value)
    assert "8 FAILED" in repr(run)
    assert "It is flat." in repr(run)


def test_an_empty_interval_does_not_cover_and_a_fault_is_raised():
    draws = pd.DataFrame({"lower": [0, np.nan, -np.inf], "upper": [2, np.nan, np.inf], "truth": 1.0})
    assert statistics.STATISTICS["coverage"].of(draws).value == pytest.approx(2 / 3)
    with pytest.raises(ZeroDivisionError):
        md.monte_carlo(DESIGN, {"faulty": lambda sample, fit: 1 / 0})


def test_a_checkpoint_survives_a_kill_with_nothing_lost(run, tmp_path):
    """The process hangs in its sixth replication, and is killed there."""
    (tmp_path / "script.py").write_text(
        "import os, pathlib, time, simulations, mpecdemand as md\n"
        "class Hangs(simulations.LogitDesign):\n"
        "    def simulate(self, seed):\n"
        "        if seed.spawn_key[0] == 5:\n"
        "            pathlib.Path('hanging').touch()\n"
        "            time.sleep(600)\n"
        "        return super().simulate(seed)\n"
        "Hangs.__name__ = 'LogitDesign'\n"
        "md.monte_carlo(Hangs(markets=10), md.MPEC(), replications=8, jobs=1, checkpoint='run.jsonl')\n"
    )
    tests = Path(__file__).parents[1]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tests), str(Path(md.__file__).parents[1])])}
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, env=environment) as process:
        try:
            while process.poll() is None and not (tmp_path / "hanging").exists():
                time.sleep(0.05)
        finally:
            process.kill()
    checkpoint = tmp_path / "run.jsonl"
    assert saved(checkpoint) == [0, 1, 2, 3, 4]
    resumed = md.monte_carlo(DESIGN, md.MPEC(), replications=8, jobs=1, checkpoint=checkpoint)
    assert saved(checkpoint) == list(range(8))
    pd.testing.assert_frame_equal(resumed.records, run.records, check_exact=True)


def test_a_half_written_line_is_run_again(run, tmp_path):
    checkpoint = tmp_path / "run.jsonl"
    md.monte_carlo(DESIGN, md.MPEC(), replications=3, jobs=1, checkpoint=checkpoint)
    checkpoint.write_bytes(checkpoint.read_bytes()[:-40])
    for _ in range(2):
        resumed = md.monte_carlo(DESIGN, md.MPEC(), replications=4, jobs=1, checkpoint=checkpoint)
        pd.testing.assert_frame_equal(resumed.records, run.records[:12], check_exact=True)
    assert len(checkpoint.read_text().splitlines()) == 6


def test_a_checkpoint_of_another_experiment_is_refused_and_left_alone(tmp_path):
    @dataclass(frozen=True)
    class Edited(LogitDesign):
        def simulate(self, seed=0):
            return super().simulate(1)

    Edited.__name__ = "LogitDesign"

    def with_steps(steps):
        return {"MPEC": lambda sample, fit: fit(sample.model, md.MPEC(steps=steps))}

    checkpoint, first = tmp_path / "run.jsonl", {"design": DESIGN, "estimators": with_steps(1), "replications": 1}
    md.monte_carlo(**first, checkpoint=checkpoint)
    before = checkpoint.read_bytes()
    md.monte_carlo(**first | {"estimators": with_steps(1)}, checkpoint=checkpoint)
    for change in ({"seed": 1}, {"design": LogitDesign(11)}, {"design": Edited(10)}, {"estimators": with_steps(2)}):
        with pytest.raises(md.InputError, match="belongs to another experiment"):
            md.monte_carlo(**first | change, checkpoint=checkpoint)
    assert checkpoint.read_bytes() == before
    (tmp_path / "sales.csv").write_text("a,b\n1,2\n")
    for path, message in ((tmp_path / "sales.csv", "not a checkpoint"), (tmp_path, "Cannot use")):
        with pytest.raises(md.InputError, match=message):
            md.monte_carlo(**first, checkpoint=path)


def test_progress_shows_on_a_terminal(monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    md.monte_carlo(DESIGN, md.MPEC(), replications=2, jobs=1)
    assert "2/2" in stream.getvalue()
    assert "Solving" not in stream.getvalue()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": LogitDesign}, "instance of a Design"),
        ({"estimators": [md.MPEC]}, "must list formulations"),
        ({"estimators": [md.MPEC(), md.MPEC()]}, "twice"),
        ({"estimators": []}, "nothing to simulate"),
        ({"estimators": {"number": lambda sample, fit: 1.0}}, "must return the result of a fit"),
        ({"replications": 0}, "at least 1"),
        ({"jobs": 0}, "jobs"),
        ({"measures": {"prices": lambda sample, result: 0}}, "name of a parameter"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(md.InputError, match=message):
        md.monte_carlo(**{"design": DESIGN, "estimators": md.MPEC()} | arguments)
