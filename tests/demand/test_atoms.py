"""The closed-form derivatives of the shares, against CasADi's differentiation of the symbolic definitions."""

import casadi as ca
import markets
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import mpecdemand as md
from mpecdemand.algebra import krylov
from mpecdemand.demand import chunks, share_atoms, system
from mpecdemand.demand.share_atoms import InverseShares, LogShares

RULE = md.Quadrature(3)
KINDS = {
    "logit": {},
    "nested": {"nests": "nest"},
    "independent": {"random": "1 + x"},
    "correlated": {"random": "0 + x + prices", "correlated": True},
    "lognormal": {"linear": "1 + x", "random": "0 + x + prices", "lognormal": "prices"},
    "demographics": {"random": "0 + x", "interactions": "income + x:age + prices:income"},
    "demographics alone": {"interactions": "x:income"},
    "everything": {
        "linear": "1 + x",
        "random": "0 + x + prices",
        "correlated": True,
        "lognormal": "prices",
        "interactions": "age + prices:income",
        "nests": "nest",
    },
}
seeded = settings(max_examples=15, deadline=None, derandomize=True, database=None)


def point(kind, seed, size=1.0):
    """Return a model on ragged markets, one product included, with ragged agents, and a random (theta, delta)."""
    table = markets.products(seed, markets=5, most=4, fewest=1)
    agents = markets.agents(seed, markets=5, each=3).drop(index=[0, 7, 8])
    agents["weights"] /= agents.groupby("market_ids").weights.transform("sum")
    model = markets.model(table, agents, instruments="z0", integration=RULE, **KINDS[kind])
    generator = np.random.default_rng(seed)
    theta = size * generator.uniform(-0.8, 0.8, len(model.theta))
    if "rho" in model.theta.names:
        theta[-1] = generator.uniform(0, 0.8)
    return model, theta, size * generator.normal(-1, 1, len(table))


def jacobian(atom, u):
    return sparse.coo_array((atom.jacobian(u), atom.jacobian_pattern()), (sum(atom.output_sizes), len(u))).toarray()


def hessian(atom, u, weights):
    half = sparse.coo_array((atom.hessian(u, weights), atom.hessian_pattern()), (len(u), len(u))).toarray()
    return half + half.T - np.diag(np.diag(half))


def automatic(atom, u, weights):
    symbol = ca.SX.sym("u", len(u))
    y = atom.symbolic(symbol, ca.SX())
    outputs = [y, ca.jacobian(y, symbol), ca.hessian(ca.dot(weights, y), symbol)[0]]
    return [value.full() for value in ca.Function("f", [symbol], outputs)(u)]


def check_log_shares(kind, seed):
    model, theta, delta = point(kind, seed)
    atom, u = LogShares(model.demand, len(theta)), np.append(theta, delta)
    weights = np.random.default_rng(seed).normal(size=sum(atom.output_sizes))
    value, first, second = automatic(atom, u, weights)
    assert_allclose(atom.value(u), value.ravel(), atol=1e-9, rtol=0)
    assert_allclose(jacobian(atom, u), first, atol=1e-9, rtol=0)
    assert_allclose(hessian(atom, u, weights), second, atol=1e-9, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_log_shares_match_automatic_differentiation(kind):
    check_log_shares(kind, seed=0)


@seeded
@given(st.sampled_from(list(KINDS)), st.integers(1, 10_000))
def test_log_shares_match_at_any_point(kind, seed):
    check_log_shares(kind, seed)


def test_log_shares_match_when_cut_into_uncached_threaded_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ENTRIES", 1)
    monkeypatch.setattr(system, "MOST_CACHED_ENTRIES", 0)
    monkeypatch.setattr(system, "FEWEST_THREADED_ENTRIES", 0)
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    check_log_shares("everything", seed=1)


@pytest.mark.parametrize("solves", ["dense", "iterative", "iteration fails"])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "logit"])
def test_inverse_shares_match_differentiation_through_a_root_finder(kind, solves, monkeypatch):
    if solves != "dense":
        monkeypatch.setattr(chunks, "MANY_PRODUCTS", 0)
    if solves == "iterative":
        monkeypatch.setattr(krylov, "solve_each", None)
    if solves == "iteration fails":
        monkeypatch.setattr(krylov, "MOST_STEPS", 1)
    model, theta, delta = point(kind, seed=2)
    shares = model.demand.shares(theta, delta)
    atom, weights = InverseShares(model.demand, len(theta), shares), np.random.default_rng(0).normal(size=len(delta))

    t, d = ca.SX.sym("theta", len(theta)), ca.SX.sym("delta", len(delta))
    equations = LogShares(model.demand, len(theta)).symbolic(ca.vertcat(t, d), None)[: len(delta)]
    finder = ca.rootfinder("root", "newton", ca.Function("f", [d, t], [equations - np.log(shares.inside)]))
    symbol = ca.MX.sym("theta", len(theta))
    root = finder(delta, symbol)
    outputs = [ca.jacobian(root, symbol), ca.hessian(ca.dot(weights, root), symbol)[0]]
    first, second = ca.Function("g", [symbol], outputs)(theta)

    assert_allclose(atom.value(theta), delta, atol=1e-9, rtol=0)
    assert_allclose(jacobian(atom, theta), first.full(), atol=1e-9, rtol=0)
    assert_allclose(hessian(atom, theta, weights), second.full(), atol=1e-9, rtol=1e-9)


def test_shares_match_the_textbook_formula():
    table = markets.products(sigma=1.3)
    model = markets.model(table, random="0 + x")
    delta = -1 + table.x - 1.5 * table.prices + table.xi
    assert_allclose(model.demand.shares(np.array([1.3]), delta.to_numpy()).inside, table.shares, rtol=1e-12)


@seeded
@given(st.sampled_from(list(KINDS)), st.integers(0, 10_000), st.sampled_from([1.0, 3.0]))
def test_inversion_undoes_the_shares(kind, seed, size):
    model, theta, delta = point(kind, seed)
    shares = model.demand.shares(theta, size * delta)
    assert_allclose(model.data.market_totals(shares.inside) + shares.outside, 1, rtol=1e-12)
    assert_allclose(model.demand.invert(theta, shares)[0], size * delta, atol=1e-7)


@pytest.mark.parametrize("kind", ["logit", "nested", "correlated", "demographics"])
def test_utilities_of_several_hundred_stay_finite(kind):
    model, theta, delta = point(kind, seed=3, size=400.0)
    atom, u = LogShares(model.demand, len(theta)), np.append(theta, delta)
    log_shares = atom.value(u)
    assert log_shares.min() < -300
    assert np.isfinite(log_shares).all()
    assert np.isfinite(atom.jacobian(u)).all()
    assert np.isfinite(atom.hessian(u, np.ones(len(log_shares)))).all()
    totals = model.data.market_totals(np.exp(log_shares[: len(delta)])) + np.exp(log_shares[len(delta) :])
    assert_allclose(totals, 1, rtol=1e-9)


def test_a_program_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(share_atoms, "MOST_NONZEROS", 100)
    with pytest.raises(md.InputError, match=r"\d non-zero derivatives.*NestedFixedPoint"):
        md.MPEC().build(markets.model(markets.products(), random="0 + x"))
