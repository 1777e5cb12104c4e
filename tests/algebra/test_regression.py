"""Sparse least squares against dense least squares, by each of its two routes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from mpecdemand.algebra.regression import Regression, least_squares


def dummies(*codes):
    return sparse.hstack([sparse.eye_array(c.max() + 1, format="csr")[c] for c in codes], format="csr")


def well_connected(rows=3_000, levels=250):
    return dummies(*np.random.default_rng(0).integers(levels, size=(2, rows)))


def chain(links=250):
    first = np.repeat(np.arange(links), 4)
    return dummies(first, first + np.tile([0, 0, 1, 1], links))


def dense_residuals(design, target):
    return target - design @ np.linalg.lstsq(design.toarray(), target)[0]


@pytest.mark.parametrize(("design", "iterates"), [(well_connected(), True), (chain(), False)])
@pytest.mark.parametrize("eliminated", [0, 250])
def test_collinear_dummies_give_the_dense_residuals(design, iterates, eliminated):
    target = np.random.default_rng(1).normal(size=(design.shape[0], 2))
    regression = Regression(design, np.arange(design.shape[1]) < eliminated)
    fit = regression.fit(target)
    assert fit.is_orthogonal
    assert ("_factor" not in vars(regression)) == iterates
    assert_allclose(fit.residuals, dense_residuals(design, target), atol=1e-11)
    assert_allclose(design @ fit.coefficients + fit.residuals, target, atol=1e-11)


@pytest.mark.parametrize(("crowd", "iterates"), [(0, False), (20_000, True)])
def test_a_long_chain_is_factorised_unless_a_well_connected_part_would_fill_in(crowd, iterates):
    generator, links = np.random.default_rng(0), np.repeat(np.arange(1_999, 2_199 if crowd else 5_000), 2)
    first = np.append(generator.integers(2_000, size=crowd), links)
    second = np.append(generator.integers(2_000, size=crowd), links + np.arange(len(links)) % 2)
    design = dummies(first, second, generator.integers(3, size=len(first)))
    regression = Regression(design, np.arange(design.shape[1]) <= first.max())
    fit = regression.fit(design @ generator.normal(size=design.shape[1]))
    assert ("_factor" not in vars(regression)) == iterates
    assert_allclose(fit.residuals, 0, atol=1e-8)


def test_coefficients_do_not_depend_on_units():
    generator = np.random.default_rng(0)
    design, target = generator.normal(size=(40, 3)), generator.normal(size=(40, 3))
    expected, columns, targets = np.linalg.lstsq(design, target)[0], np.array([1e-9, 1, 1e9]), [1e-200, 1, 1e200]
    found = least_squares(sparse.csc_array(design * columns), target * targets)
    assert_allclose(found * columns[:, None] / targets, expected, rtol=1e-11)
    assert_allclose(least_squares(sparse.coo_array(design), target[:, 0]), expected[:, 0], rtol=1e-11)


def test_an_empty_column_gets_zero_and_equal_columns_share():
    x = np.arange(5.0)
    assert_allclose(least_squares(sparse.csr_array(np.column_stack([x, 0 * x, x])), 2 * x), [1, 0, 1], atol=1e-4)


@pytest.mark.parametrize(("rows", "columns", "targets"), [(0, 2, 1), (3, 0, 1), (3, 2, 0), (3, 2, 2)])
def test_nothing_to_fit(rows, columns, targets):
    found = least_squares(sparse.csr_array(np.ones((rows, columns))), np.zeros((rows, targets)))
    assert_array_equal(found, np.zeros((columns, targets)))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite_gives_nan_in_its_own_column(bad):
    design, target = sparse.csr_array(np.ones((2, 1))), np.array([[1, bad], [3, 1]])
    assert_allclose(least_squares(design, target), [[2, np.nan]])
    assert np.isnan(least_squares(design * bad, target)).all()


def test_a_fit_says_when_columns_are_too_nearly_collinear():
    x, gap, noise = np.random.default_rng(0).normal(size=(3, 50))
    for size, succeeds in (1e-4, True), (1e-8, False):
        assert Regression(sparse.csr_array(np.column_stack([x, x + size * gap]))).fit(noise).is_orthogonal == succeeds


def test_a_copy_in_another_process_gives_the_same_digits():
    regression, target = Regression(chain(20)), np.random.default_rng(0).normal(size=80)
    expected = regression.fit(target).residuals
    assert_array_equal(pickle.loads(pickle.dumps(regression)).fit(target).residuals, expected)
