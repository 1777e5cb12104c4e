"""The likelihood's closed-form derivatives, against CasADi's automatic ones and a direct formula."""

import casadi as ca
import consumers
import markets
import numpy as np
import pytest
from scipy import sparse

import mpecdemand as md
from mpecdemand.demand import consumers as sample_module
from mpecdemand.demand import factorised
from mpecdemand.demand.likelihood_atoms import ConsumerLikelihood
from mpecdemand.formulations.likelihood.observations import consumer_sample

MODELS = {
    "both": {"random": "0 + x + prices", "interactions": "income + x:income + x:age"},
    "demographics only": {"interactions": "income + prices:age"},
    "nodes only": {"random": "1 + x"},
    "correlated": {"random": "0 + x + prices", "correlated": True, "interactions": "x:income"},
    "lognormal": {"linear": "1 + x", "random": "0 + x + prices", "lognormal": "prices", "interactions": "x:age"},
    "lognormal with demographics": {
        "linear": "1 + x",
        "random": "0 + prices",
        "lognormal": "prices",
        "interactions": "prices:income",
    },
    "nested": {"random": "0 + x", "interactions": "x:income", "nests": "nest"},
    "logit": {},
}


def atom_and_point(arguments):
    """Ragged, shuffled markets, of which the last has no sample. Some consumers are alike."""
    generator, table = np.random.default_rng(0), markets.products(markets=4, most=4, fewest=1)
    people = table[table.market_ids < 3].sample(9, replace=True, random_state=0)[["market_ids", "product_ids"]]
    people = people.assign(choice=people.product_ids.where(np.arange(9) % 3 > 0, -1))
    people = people.assign(income=generator.normal(size=9), age=generator.normal(size=9)).iloc[[*range(9), 1, 1]]
    data = md.Data(table, agents=markets.agents(markets=4), consumers=people.reset_index(drop=True), outside=-1)
    model = md.Model(data, **{"linear": "1 + x + prices", "instruments": "z0"} | arguments)
    atom = ConsumerLikelihood(consumer_sample(model, md.Quadrature(3))[0], len(model.theta))
    return atom, np.append(generator.uniform(0.2, 0.7, len(model.theta)), generator.normal(size=len(table)))


def closed_form(atom, u):
    half = sparse.coo_array((atom.hessian(u, np.ones(1)), atom.hessian_pattern()), (len(u), len(u))).toarray()
    return atom.value(u), atom.jacobian(u), half + half.T - np.diag(np.diag(half))


def assert_matches_casadi(atom, u):
    symbols = ca.SX.sym("u", len(u))
    value = atom.symbolic(symbols, ca.SX.sym("y"))
    hessian, gradient = ca.hessian(value, symbols)
    automatic = ca.Function("f", [symbols], [value, gradient, hessian])(u)
    for ours, theirs in zip(closed_form(atom, u), automatic, strict=True):
        assert ours.ravel() == pytest.approx(np.array(theirs).ravel(), abs=1e-9, rel=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_derivatives_match_automatic_differentiation(name):
    assert_matches_casadi(*atom_and_point(MODELS[name]))


def test_splitting_groups_and_pairs_changes_nothing(monkeypatch):
    monkeypatch.setattr(sample_module, "GROUP_ENTRIES", 1)
    monkeypatch.setattr(sample_module, "FEWEST_IN_GROUP", 2)
    monkeypatch.setattr(factorised, "PAIRS_AT_ONCE", 3)
    monkeypatch.setattr(factorised, "_pairs", factorised._pairs.__wrapped__)
    assert_matches_casadi(*atom_and_point(MODELS["both"]))


def test_value_matches_the_direct_formula():
    products, agents, people = consumers.simulate()
    theta, delta = np.array([0.8, 1.3]), products.true_delta.to_numpy()
    atom = ConsumerLikelihood(consumer_sample(consumers.model(products, agents, people), None)[0], 2)
    expected = consumers.Direct(products, people).terms(theta, delta)[0]
    assert atom.value(np.append(theta, delta)) == pytest.approx([expected], rel=1e-12)


def test_utilities_of_several_hundred_stay_finite():
    atom, u = atom_and_point(MODELS["both"])
    value, gradient, hessian = closed_form(atom, 400 * u)
    assert np.isfinite(hessian).all()
    step = 1e-6 * u
    change = atom.value(400 * u + step) - atom.value(400 * u - step)
    assert value < -500
    assert change == pytest.approx([2 * gradient @ step], rel=1e-5)


@pytest.mark.parametrize(
    "formulation", [md.CLEER(), md.CLEER(cheap=True), md.MDLE(), md.ShareConstrained(), md.MixedLogit()], ids=repr
)
def test_programs_have_the_derivatives_that_they_claim(formulation):
    assert formulation.build(consumers.model(*consumers.simulate())).check_derivatives(tolerance=1e-5)
