import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy import sparse
from scipy.optimize import minimize, minimize_scalar

import mpecdemand as md
from mpecdemand.inference.hinge import Hinge, Region
from mpecdemand.inference.intervals import hull, invert_test
from mpecdemand.inference.resampling import bootstrap_counts, run_counts, subsample_counts


@pytest.mark.parametrize(
    ("excess", "limits", "expected"),
    [
        (lambda v: v**2 - 2, (-np.inf, np.inf), (-(2**0.5), 2**0.5)),
        (lambda v: v**2 - 2, (0, 1), (0, 1)),
        (lambda v: v - 30, (-np.inf, np.inf), (-np.inf, 30)),
        (lambda v: max(abs(v) - 1.2, 0), (-np.inf, np.inf), (-1.2, 1.2)),
        (lambda v: min(abs(v) - 0.2, abs(v - 5) - 1), (-np.inf, np.inf), (-0.2, 6)),
        (lambda v: abs(v - 0.7) - 0.05, (-np.inf, np.inf), (0.65, 0.75)),
    ],
    ids=["interval", "limits", "unbounded", "flat inside", "disconnected", "between rungs"],
)
def test_inverting_a_test_finds_the_hull_and_errs_outwards(excess, limits, expected):
    lower, upper = invert_test(excess, [0], 1.0, limits)
    assert (lower, upper) == approx(expected, abs=2e-3)
    assert lower <= expected[0] < expected[1] <= upper


def test_a_small_set_is_found_far_from_zero():
    ends = invert_test(lambda v: abs(v - 1e8 - 0.7) - 0.01, [1e8], 1.0)
    assert np.array(ends) - 1e8 == approx([0.69, 0.71], abs=2e-3)


def test_an_unfinished_search_is_not_an_empty_set(monkeypatch):
    def hurried(function, bounds, options):
        return minimize_scalar(function, bounds=bounds, options=options | {"maxiter": 2})

    monkeypatch.setattr("mpecdemand.inference.intervals.minimize_scalar", hurried)
    with pytest.raises(md.SolveError, match="may or may not be empty"):
        invert_test(lambda v: abs(v - 0.7) - 0.01, [0], 1.0)


def test_an_empty_set_and_a_failed_test_are_told_apart():
    assert np.isnan(empty := invert_test(lambda v: 1 + v**2, [0], 1.0)).all()
    assert hull([empty, (1, 2), (0, 1.5)]) == (0, 2)
    with pytest.raises(md.SolveError):
        invert_test(lambda v: np.nan if v > 2 else v**2 - 1, [0], 1.0)


@pytest.mark.parametrize("seed", range(12))
def test_hinge_matches_a_general_solver(seed):
    generator = np.random.default_rng(seed)
    columns, (lower, gap) = generator.normal(size=(4, 30)) / 5, generator.normal(size=(2, 30))
    reach, normal = (0.3 if seed % 2 else np.inf), generator.normal(size=4) if seed % 3 else None
    free = np.arange(4) >= seed % 4 // 3
    hinge = Hinge(sparse.csr_array(columns) if seed > 7 else columns, lower, lower + np.abs(gap))
    value, x = hinge.minimise(np.zeros(4), Region(free, np.full(4, -reach), np.full(4, reach), normal))
    plane = [] if normal is None else [{"type": "eq", "fun": lambda x: normal @ x}]
    bounds = [(-reach, reach) if is_free else (0, 0) for is_free in free]
    expected = minimize(hinge.value, np.zeros(4), method="SLSQP", bounds=bounds, constraints=plane, tol=1e-13)
    assert value == approx(expected.fun, rel=1e-6)
    assert x == approx(expected.x, abs=1e-4)


def test_resamples_have_their_sizes_and_keep_neighbours_together():
    single, blocks = (bootstrap_counts(41, 500, block, 0) for block in (1, 5))
    assert set(single.sum(axis=1)) == set(blocks.sum(axis=1)) == {41}
    assert np.corrcoef(single[:, 20], single[:, 21])[0, 1] < 0.15
    assert np.corrcoef(blocks[:, 20], blocks[:, 21])[0, 1] > 0.6
    assert np.all(np.sort(subsample_counts(6, 20, 2, 0)) == [0, 0, 0, 0, 1, 1])
    assert sorted(run_counts(4, 100, 2, 0).tolist()) == [[0, 0, 1, 1], [0, 1, 1, 0], [1, 1, 0, 0]]
