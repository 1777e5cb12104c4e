"""The share equations with inclusive values as variables, against the share atom."""

import casadi as ca
import markets
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpecdemand as md
from mpecdemand.algebra.compiler import NLP
from mpecdemand.formulations.common import inclusive
from mpecdemand.formulations.common.base import starting_delta
from mpecdemand.formulations.common.gmm import gmm_moments, lifted

MARKETS = 12
FEW = {"integration": md.Quadrature(3)}
KINDS = {
    "logit": {},
    "nests": {"nests": "nest"},
    "random": {"random": "0 + x", **FEW},
    "one draw": {"random": "0 + x", "integration": md.MonteCarlo(1), "fixed": {"sigma[x]": 0.5}},
    "random and nests": {"random": "0 + x", "nests": "nest", **FEW},
    "correlated": {"random": "0 + x + prices", "correlated": True, **FEW},
    "demographics": {"interactions": "x:income + prices:age"},
    "lognormal": {"linear": "1 + x", "random": "0 + x + prices", "lognormal": "prices", **FEW},
    "lognormal demographics": {
        "linear": "1 + x",
        "random": "0 + prices",
        "lognormal": "prices",
        "interactions": "prices:income",
        **FEW,
    },
    "importance weights": {"interactions": "x:income"},
}


def model_of(kind):
    people = markets.agents(markets=MARKETS, each=4)
    # Markets have unequal numbers of agents, in shuffled rows.
    people = people.drop(people.index[::7]).sample(frac=1, random_state=0)
    people["weights"] /= people.groupby("market_ids").weights.transform("sum")
    table = markets.products(markets=MARKETS, sigma=1.0, xi=0.1)
    if kind == "importance weights":
        people["weights"] *= 0.95 + 0.01 * people.market_ids
        data = md.Data(table, agents=people, importance_weights=True)
        return md.Model(data, linear="1 + x + prices", instruments=markets.INSTRUMENTS, **KINDS[kind])
    return markets.model(table, people if "interactions" in KINDS[kind] else None, **KINDS[kind])


def gmm_program(model, inclusive_values, start=None):
    shares, program = model.data.shares("GMM"), md.Program("GMM")
    start = starting_delta(model, shares) if start is None else start
    theta, delta = program.parameters("theta", model.theta), program.variables("delta", len(start), start=start)
    log_s, _ = inclusive.log_shares(program, model, theta, delta, start, inclusive_values)
    program.constrain("shares", log_s, equals=np.log(shares.inside))
    program.minimize(ca.sumsqr(lifted(program, *gmm_moments(program, model, delta, model.instrument_basis, start))))
    return program


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shift", [0, -800, 30])
def test_at_the_start_its_equations_hold_and_give_the_models_shares(kind, shift):
    model, generator = model_of(kind), np.random.default_rng(0)
    model = model.starting_at_theta(generator.uniform(0.2, 0.8, len(model.theta)))
    delta = generator.normal(size=len(model.data)) + shift * (np.arange(len(model.data)) % 3 == 0)
    ours, atoms = (NLP(gmm_program(model, choice, delta)) for choice in (True, False))
    values = ours.named_values(ours.start)
    assert_allclose(values["log_s"], atoms.constraints(atoms.start)[atoms.constraint_slices["shares"]], atol=1e-9)
    if not shift:
        assert_allclose(np.exp(values["log_s0"]), model.demand.shares(model.theta.start, delta).outside, atol=1e-12)
    for name in {"inclusive_values", "nest_inclusive_values"} & ours.constraint_slices.keys():
        assert_allclose(ours.constraints(ours.start)[ours.constraint_slices[name]], 1, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_it_has_exact_derivatives_and_the_atoms_optimum(kind):
    model = model_of(kind)
    program = gmm_program(model, True)
    assert program.check_derivatives().passed
    ours, atoms = md.Ipopt().solve(program), md.Ipopt().solve(gmm_program(model, False))
    assert ours.converged
    assert atoms.converged
    assert ours.objective == pytest.approx(atoms.objective, abs=1e-7)
    assert_allclose(ours["beta"], atoms["beta"], atol=1e-4)


@pytest.mark.parametrize("kind", ["logit", "random and nests", "lognormal", "importance weights"])
def test_it_prints_and_expands(kind):
    program = gmm_program(model_of(kind), True)
    assert "inclusive_values" in str(program)
    assert "the log inclusive value of each draw" in " ".join(str(program).split())
    assert "Draw2" not in str(program)
    assert "inclusive" in program.to_latex()
    assert md.Ipopt(derivatives="symbolic").solve(program).converged


def test_the_logits_derivatives_grow_with_the_rows_alone():
    model = markets.model(markets.products(markets=3, most=200, fewest=200))
    sizes = gmm_program(model, None).sizes()
    assert sizes["hessian_nonzeros"] < 3 * len(model.data)
    assert sizes["jacobian_nonzeros"] < (4 + len(model.instruments)) * len(model.data)


def test_it_is_the_default_only_where_draws_are_few_beside_products():
    table = markets.products(markets=3, most=200, fewest=200)
    assert inclusive.prefers_inclusive_values(markets.model(table, nests="nest"))
    assert inclusive.prefers_inclusive_values(markets.model(table, random="0 + x", **FEW))
    assert not inclusive.prefers_inclusive_values(markets.model(table, random="0 + x", integration=md.Sobol(256)))
    assert not inclusive.prefers_inclusive_values(model_of("logit"))


def test_too_many_draws_are_refused_before_any_memory_is_taken():
    model = markets.model(markets.products(), random="0 + x", integration=md.Sobol(4096))
    with pytest.raises(md.InputError, match="inclusive_values=False"):
        gmm_program(model, True)
