"""The compiler's chain rule, against CasADi's differentiation of the whole program written out."""

import casadi as ca
import markets
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import mpecdemand as md
from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.expansion import expand
from mpecdemand.algebra.sparse import Matrix


def tangled_program():
    """Atoms of nonlinear inputs, atoms of atoms, an atom used twice, a constant atom, and scaled variables."""
    model = markets.model(markets.products(markets=4, most=3), instruments="z0", random="0 + x", nests="nest")
    rows, generator = len(model.data), np.random.default_rng(0)
    program = md.Program("tangled")
    theta = program.parameters("theta", model.theta)
    a = program.variables("a", 3, start=[0.1, -0.2, 0.3], scale=[1, 5, 0.2])
    b = program.variables("b", rows, start=-1.0)
    delta = b + ca.sin(program.times("M", generator.normal(size=(rows, 3)), a**2))
    log_s, log_s0 = program.log_shares(model, theta, delta)
    again, _ = program.log_shares(model, theta * a[:2] + 0.1, log_s * a[2])
    mixed = program.times("S", sparse.random_array((5, rows), density=0.4, rng=1), ca.exp(again))
    constant = program.times("C", generator.normal(size=(5, 2)), program.data("c", [1.0, 2.0]))
    program.constrain("first", log_s * b, equals=0)
    program.constrain("second", mixed**2 * constant + ca.sum1(log_s0), lower=0)
    program.minimize(ca.sumsqr(mixed) * a[0] + ca.dot(log_s, again), scale=3.0)
    return program


@pytest.mark.parametrize("seed", range(3))
def test_chain_rule_matches_automatic_differentiation(seed):
    nlp, generator = NLP(tangled_program()), np.random.default_rng(seed)
    x, multipliers, sigma = nlp.start + 0.1 * generator.normal(size=nlp.n), generator.normal(size=nlp.m), seed / 2
    whole = expand(nlp.program, for_solver=True)
    lagrangian = sigma * whole.f + ca.dot(multipliers, whole.g)
    derivatives = [ca.gradient(whole.f, whole.x), ca.jacobian(whole.g, whole.x), ca.hessian(lagrangian, whole.x)[0]]
    f, g, gradient, jacobian, hessian = ca.Function("f", [whole.x], [whole.f, whole.g, *derivatives])(x)

    assert nlp.objective(x) == pytest.approx(float(f), rel=1e-12)
    assert_allclose(nlp.constraints(x), g.full().ravel(), atol=1e-10)
    assert_allclose(nlp.gradient(x), gradient.full().ravel(), atol=1e-9)
    ours = sparse.coo_array((nlp.jacobian(x), nlp.jacobian_pattern), (nlp.m, nlp.n))
    assert_allclose(ours.toarray(), jacobian.full(), atol=1e-9)
    ours = sparse.coo_array((nlp.hessian(x, sigma, multipliers), nlp.hessian_pattern), (nlp.n, nlp.n))
    assert_allclose(ours.toarray(), np.triu(hessian.full()), atol=1e-9)


def test_the_hessian_of_mpec_is_an_arrow_of_market_blocks():
    model = markets.model(markets.products(), random="0 + x")
    nlp = NLP(md.MPEC().build(model))
    rows, columns = (index - nlp.variable_slices["delta"].start for index in nlp.hessian_pattern)
    in_delta = (rows >= 0) & (columns < len(model.data))
    assert (model.data.market_of[rows[in_delta]] == model.data.market_of[columns[in_delta]]).all()
    counts = model.data.product_counts
    assert in_delta.sum() == np.sum(counts * (counts + 1) // 2)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.tuples(*[st.integers(1, 12)] * 3), st.integers(0, 150), st.integers(0, 150), st.integers(0, 1000))
def test_fixed_pattern_products_match_dense_ones(shape, left_entries, right_entries, seed):
    generator = np.random.default_rng(seed)

    def matrix(height, width, entries):
        values = generator.normal(size=entries)
        rows, columns = generator.integers(height, size=entries), generator.integers(width, size=entries)
        return Matrix((height, width), rows, columns, lambda: values), values

    (left, values), (right, _) = matrix(*shape[:2], left_entries), matrix(*shape[1:], right_entries)
    product = (left @ right).compressed()
    values[:] = generator.normal(size=left_entries)
    assert_allclose(product.to_scipy().toarray(), left.to_scipy().toarray() @ right.to_scipy().toarray(), atol=1e-10)
