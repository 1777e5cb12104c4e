"""The algebra of Newton steps among many unknowns, against plain dense algebra."""

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy import sparse

from mpecdemand.inference.hinge import Hinge, Region, newton_steps
from mpecdemand.inference.newton import Gram, solve_definite


def design(effects=200, wide=0, rows=2000):
    """Three regressors, and effects that each row has one of, or all of in the first `wide` rows."""
    generator = np.random.default_rng(0)
    dummies = np.eye(effects)[np.arange(rows) % effects]
    dummies[:wide] = generator.random((wide, effects))
    return np.hstack([generator.normal(size=(rows, 3)), dummies]) / np.sqrt(rows)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_gram_matrix_follows_changing_weights(form):
    A, generator = design(wide=300), np.random.default_rng(1)
    gram, weights = Gram(form(A.T)), np.ones(len(A))
    for share in 0, 0.01, 0.7, 1, 0.01:
        weights = np.where(generator.random(len(A)) < share, generator.integers(3, size=len(A)), weights)
        assert np.abs(gram(weights) - A.T * weights @ A).max() < 1e-13


@pytest.mark.parametrize("wide", [0, 300], ids=["effects eliminated", "dense"])
def test_steps_solve_the_newton_equations_on_a_plane(wide):
    A, generator = design(wide=wide), np.random.default_rng(1)
    gram, gradients, normal = A.T @ A, generator.normal(size=(203, 2)), np.append([0.6, 0.8], np.zeros(201))
    assert solve_definite(gram, gradients) == approx(np.linalg.solve(gram, gradients))
    assert solve_definite(-gram, gradients) is None
    system = np.block([[gram, normal[:, None]], [normal, 0]])
    region = Region(np.ones(203, bool), np.full(203, -np.inf), np.full(203, np.inf), normal)
    expected = np.linalg.solve(system, np.vstack([-gradients, [0, 0]]))[:-1]
    assert newton_steps(gram, np.zeros(203), gradients, region) == approx(expected)


def test_short_columns_reach_their_least_squares():
    A, target = design(wide=300), np.random.default_rng(1).normal(size=2000)
    expected = np.linalg.lstsq(A, target)[1][0]
    hinge = Hinge(sparse.csr_array((A * np.geomspace(1, 1e-5, 203)).T), target, target)
    region = Region(np.ones(203, bool), np.full(203, -np.inf), np.full(203, np.inf))
    assert hinge.minimise(np.zeros(203), region)[0] == approx(expected, rel=1e-10)
    assert expected < hinge.minimise(np.zeros(203), region, enough=np.inf)[0]
