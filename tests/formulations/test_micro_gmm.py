import pickle

import micro_markets
import numpy as np
import pandas as pd
import pyblp
import pytest
from micro_markets import TRUTH, model

import mpecdemand as md
from mpecdemand.formulations.micro.moments import read_moments
from mpecdemand.formulations.micro.population import Population
from mpecdemand.formulations.micro.variance import delta_variances, predict

pyblp.options.verbose = False
START = {"sigma[x]": 0.5, "pi[x:income]": 0.5, "pi[age]": -0.2}
MIXED = [
    md.MicroMoment("x:income"),
    md.MicroMoment("1", group="I(age > 0)"),
    md.MicroMoment("age", buyers="I(x > 0)", value=-0.2, observations=300),
]


@pytest.fixture(scope="module")
def tables():
    return micro_markets.tables()


def prediction(fitted, moments, theta, conditional=False, exact=False):
    shares = fitted.data.shares("")
    population = Population(fitted, shares, read_moments(fitted, moments), conditional)
    return population, predict(
        population, theta, fitted.demand.invert(theta, shares)[0], None if exact else fitted.data.sizes("")
    )


def pyblp_problem(products, agents, nested):
    nodes, weights = np.polynomial.hermite_e.hermegauss(micro_markets.NODES)
    crossed = agents.merge(pd.DataFrame({"nodes0": nodes, "share": weights / weights.sum()}), how="cross")
    excluded = [products.z0, products.z1, products.x**2, products.rivals]
    products = products.assign(**{f"demand_instruments{k}": z for k, z in enumerate(excluded)})
    return pyblp.Problem(
        (pyblp.Formulation("1 + x + prices"), pyblp.Formulation("1 + x")),
        products.assign(nesting_ids=products.nest) if nested else products,
        pyblp.Formulation("0 + income + age"),
        crossed.assign(weights=crossed.weights * crossed.share),
    )


def pyblp_moments():
    """E[x income] and E[age | x > 0 bought] from one survey, and E[x age | buyers] from another in ten markets."""
    everyone = pyblp.MicroDataset("one", 4000, lambda t, p, a: np.ones((a.size, 1 + p.size)))
    buyers = pyblp.MicroDataset("two", 900, lambda t, p, a: np.ones((a.size, p.size)), market_ids=list(range(10)))

    def part(name, dataset, of_person, of_product):
        def values(t, p, a):
            x = of_product(p.X2[:, 1])
            return np.outer(of_person(a.demographics), np.append(0, x) if dataset is everyone else x)

        return pyblp.MicroPart(name, dataset, values)

    ratio = [
        part("age", everyone, lambda d: d[:, 1], lambda x: x > 0),
        part("mass", everyone, lambda d: np.ones(len(d)), lambda x: x > 0),
    ]
    return [
        pyblp.MicroMoment("a", 0.23, part("a", everyone, lambda d: d[:, 0], lambda x: x)),
        pyblp.MicroMoment("b", -0.18, ratio, lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2]),
        pyblp.MicroMoment("c", -0.06, part("c", buyers, lambda d: d[:, 1], lambda x: x)),
    ]


@pytest.mark.parametrize(("steps", "nested"), [(1, False), (2, True)])
def test_published_moments_match_pyblp(tables, steps, nested):
    products, agents, _ = tables
    bought = (products.shares * (products.x > 0)).sum() / products.market_ids.nunique()
    moments = [
        md.MicroMoment("x:income", value=0.23, observations=4000),
        md.MicroMoment("age", buyers="I(x > 0)", value=-0.18, observations=4000 * bought),
        md.MicroMoment("x:age", buyers=True, markets=range(10), value=-0.06, observations=900, survey="other"),
    ]
    nests = {"nests": "nest", "bounds": {"rho": (-0.9, 0.9)}} if nested else {}
    start = START | ({"rho": 0.1} if nested else {})
    ours = md.fit(model(products, agents, size=None, **nests), md.MicroGMM(moments=moments, steps=steps), start=start)
    theirs = pyblp_problem(products, agents, nested).solve(
        sigma=np.diag([0, 0.5]),
        pi=[[0, -0.2], [0.5, 0]],
        rho=start.get("rho"),
        micro_moments=pyblp_moments(),
        method=f"{steps}s",
        optimization=pyblp.Optimization("bfgs", {"gtol": 1e-6}),
    )
    assert ours.converged
    order = ["sigma[x]", "pi[age]", "pi[x:income]", *["rho"] * nested, "Intercept", "x", "prices"]
    np.testing.assert_allclose(ours.objective, theirs.objective, rtol=1e-6)
    np.testing.assert_allclose(ours.params[order], theirs.parameters.ravel(), atol=1e-6)
    errors = np.sqrt(np.diag(theirs.parameter_covariances) / len(products))
    np.testing.assert_allclose(ours.std_errors[order], errors, rtol=1e-5)
    np.testing.assert_allclose(ours.micro_moments.fitted, theirs.micro_values.ravel(), atol=1e-7)


@pytest.mark.parametrize("conditional", [False, True])
def test_the_consumers_table_recovers_the_truth(tables, conditional):
    result = md.fit(model(*tables), md.MicroGMM(conditional=conditional))
    assert result.converged
    assert ((result.params - pd.Series(TRUTH)).abs() < 3 * result.std_errors).all()
    products, _, consumers = tables
    chosen = consumers.merge(
        products, how="left", left_on=["market_ids", "choice"], right_on=["market_ids", "product_ids"]
    )
    direct = [(chosen.x.fillna(0) * chosen.income).mean(), (chosen.x.notna() * chosen.age).mean()]
    np.testing.assert_allclose(result.micro_moments.observed, direct)


@pytest.mark.parametrize("seed", [2, 4, 5])
def test_precise_moments_converge_quickly_from_a_far_start(seed):
    fitted = model(*micro_markets.tables(seed, sampled=1000, population=2000))
    start = {"sigma[x]": 2, "pi[x:income]": -1, "pi[age]": 1}
    result = md.fit(fitted, md.MicroGMM(zeros="drop"), start=start, solver=md.Ipopt(options={"max_iter": 15}))
    assert result.converged
    assert ((result.params - pd.Series(TRUTH)).abs() < 4 * result.std_errors).all()


def test_equation_25_is_the_sum_over_the_sampled_consumers(tables):
    products, _, consumers = tables
    fitted, theta = model(*tables), np.array([0.4, 0.6, -0.3])
    _, ours = prediction(fitted, None, theta, conditional=True, exact=True)
    nodes, weights = np.polynomial.hermite_e.hermegauss(micro_markets.NODES)
    total = variance = 0
    for market, people in consumers.groupby("market_ids"):
        x, delta = products.x[products.market_ids == market].to_numpy(), ours.delta[products.market_ids == market]
        income, age = people.income.to_numpy()[:, None, None], people.age.to_numpy()[:, None, None]
        odds = np.exp(delta + (0.4 * nodes[:, None] + 0.6 * income) * x - 0.3 * age)
        P = weights / weights.sum() @ (odds / (1 + odds.sum(axis=2, keepdims=True)))
        total += people.income @ (P @ x)
        variance += people.income**2 @ (P @ x**2 - (P @ x) ** 2)
    np.testing.assert_allclose(ours.averages[0], total / len(consumers))
    np.testing.assert_allclose(ours.covariance[0, 0], variance / len(consumers) ** 2)


@pytest.mark.parametrize("buyers", [False, True])
def test_the_variance_allows_for_sampling_error_in_the_shares(buyers):
    """Half of each market is sampled. Choices are redrawn, and the moment is recomputed from them directly."""
    generator, size, sampled, draws = np.random.default_rng(0), 4000, 2000, 4000
    x, income, theta = np.array([0.5, 1.5]), np.array([1.0, 3.0]), np.array([0.3])

    def probabilities(delta):
        odds = np.exp(delta[..., None, :] + 0.3 * income[:, None] * x)
        odds = np.concatenate([odds, np.ones((*odds.shape[:-1], 1))], axis=-1)
        return odds / odds.sum(axis=-1, keepdims=True) / 2

    joint = probabilities(np.array([-1.0, -2.0]))
    sample = generator.multinomial(sampled, joint.ravel(), draws).reshape(draws, 2, 3)
    shares = (sample.sum(axis=1) + generator.multinomial(size - sampled, joint.sum(axis=0), draws))[:, :2] / size
    delta = np.zeros((draws, 2))
    for _ in range(100):
        delta += np.log(shares / probabilities(delta).sum(axis=1)[:, :2])

    def average(mass):
        people = mass[..., :2] if buyers else mass
        return (mass[..., :2] * np.outer(income, x)).sum(axis=(1, 2)) / people.sum(axis=(1, 2))

    simulated = np.var(average(sample) - average(probabilities(delta)))
    products = pd.DataFrame({"market_ids": 0, "product_ids": [0, 1], "x": x, "shares": joint.sum(axis=0)[:2]})
    who, what = np.divmod(np.repeat(np.arange(6), np.round(sampled * joint.ravel()).astype(int)), 3)
    consumers = pd.DataFrame({"market_ids": 0, "choice": what, "income": income[who]})
    agents = pd.DataFrame({"market_ids": 0, "income": income})
    data = md.Data(products, size=size, agents=agents, consumers=consumers, outside=2)
    fitted, moments = md.Model(data, linear="1", interactions="x:income"), [md.MicroMoment("x:income", buyers=buyers)]
    corrected, usual = (prediction(fitted, moments, theta, exact=exact)[1] for exact in (False, True))
    margin = 3 * np.sqrt(2 / draws)
    assert corrected.covariance[0, 0] == pytest.approx(simulated, rel=margin)
    assert usual.covariance[0, 0] != pytest.approx(simulated, rel=2 * margin)
    population = prediction(fitted, moments, theta)[0]
    variances = delta_variances(population, theta, corrected.delta, fitted.data.sizes(""))
    np.testing.assert_allclose(variances, delta.var(axis=0), rtol=margin)


@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize(
    "arguments",
    [
        {"nests": "nest"},
        {"linear": "1 + x", "random": "0 + x + prices", "lognormal": "prices", "interactions": "prices:income + age"},
    ],
)
def test_derivatives_are_exact(arguments, conditional):
    fitted = model(*micro_markets.tables(count=6, each=4, sampled=30), integration=md.Quadrature(2), **arguments)
    assert md.MicroGMM(moments=MIXED, conditional=conditional).build(fitted).check_derivatives()


@pytest.mark.parametrize("nests", [None, "nest"])
def test_the_symbolic_definition_gives_the_same_estimates(nests):
    tables = micro_markets.tables(count=6, each=3, sampled=100)
    held = {"sigma[x]": 0.7} | ({"rho": 0.2} if nests else {})
    fitted = model(*tables, integration=md.Quadrature(2), nests=nests, fixed=held)
    formulation = md.MicroGMM(moments=MIXED, conditional=True, steps=1)
    fast, plain = (md.fit(fitted, formulation, solver=s) for s in (md.Ipopt(), md.Ipopt(derivatives="symbolic")))
    assert fast.converged
    np.testing.assert_allclose(plain.params, fast.params, atol=1e-6)


def test_the_order_of_rows_does_not_matter_even_when_a_market_is_dropped(tables):
    products, agents, consumers = tables
    products = products.assign(shares=products.shares.where(products.market_ids != 3, 0))
    consumers, formulation = consumers[consumers.market_ids != 3], md.MicroGMM(moments=MIXED, zeros="drop")
    tables = [t.sample(frac=1, random_state=0) for t in (products, agents, consumers)]
    shuffled = md.fit(model(*tables), formulation, start=START)
    without = md.fit(model(products[products.market_ids != 3], agents, consumers), formulation, start=START)
    np.testing.assert_allclose(shuffled.params, without.params, atol=1e-7)
    np.testing.assert_allclose(shuffled.std_errors, without.std_errors, rtol=1e-6)


def test_a_sample_of_buyers_needs_moments_of_buyers(tables):
    products, agents, consumers = tables
    buyers = model(products, agents, consumers[consumers.choice >= 0])
    with pytest.raises(md.InputError, match="buyers=True"):
        md.fit(buyers, md.MicroGMM())
    formulation = md.MicroGMM(moments=[md.MicroMoment(term, buyers=True) for term in ("x:income", "age")])
    pd.testing.assert_series_equal(md.fit(buyers, formulation).params, md.fit(model(*tables), formulation).params)


def test_a_result_survives_saving_and_its_tasks_pickle(tables, tmp_path):
    result = md.fit(model(*tables), md.MicroGMM(), starts=2, jobs=1)
    result.save(tmp_path / "result")
    pd.testing.assert_frame_equal(md.load(tmp_path / "result").micro_moments, result.micro_moments)
    population, before = prediction(result.model, None, np.array([0.4, 0.6, -0.3]))
    after = predict(pickle.loads(pickle.dumps(population)), before.theta, before.delta, None)
    np.testing.assert_array_equal(after.averages, before.averages)


@pytest.mark.parametrize(
    ("moments", "message"),
    [
        ([md.MicroMoment("x")], "involves no demographic"),
        ([md.MicroMoment("x:incme")], "Did you mean 'income'"),
        ([md.MicroMoment("I(x * income)")], "reads both"),
        ([md.MicroMoment("C(nest):income")], "gives 2 columns"),
        ([md.MicroMoment("income", buyers="x")], "true or false"),
        ([md.MicroMoment("income", markets=[99])], "unknown market 99"),
        ([md.MicroMoment("income", group="I(age > 99)")], "No sampled consumer"),
        ([md.MicroMoment("income", buyers="I(x > 99)", value=1, observations=5)], "No agent or product"),
        ([md.MicroMoment("income"), md.MicroMoment("I(2 * income)")], "repeat one another"),
        ([md.MicroMoment("income", value=0, observations=1e7)], "more respondents than"),
    ],
)
def test_bad_moments_are_named(tables, moments, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(model(*tables), md.MicroGMM(moments=moments))


def test_missing_pieces_are_named(tables):
    products, agents, consumers = tables
    unsold = products.assign(shares=products.shares.where(products.shares < products.shares.max(), 0))
    cases = [
        (model(products, agents), {}, "needs a sample of consumers"),
        (model(*tables, interactions=None), {}, "Give the model `interactions`"),
        (
            model(products, agents, consumers.drop(columns="age")),
            {},
            "'age' is in the agents table but not in the consumers",
        ),
        (model(*tables, instruments="z0"), {}, "3 instruments and 2 micro moments"),
        (model(*tables), {"moments": [md.MicroMoment("age", buyers=True)], "conditional": True}, "buyers only"),
        (model(unsold, agents, consumers), {"zeros": "drop"}, "chose products that have no sales"),
    ]
    for fitted, options, message in cases:
        with pytest.raises(md.InputError, match=message):
            md.fit(fitted, md.MicroGMM(**options))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: md.MicroMoment("age + income"), "one term"),
        (lambda: md.MicroMoment("age", value=1), "both `value` and `observations`"),
        (lambda: md.MicroMoment("age", value=np.nan, observations=3), "finite"),
        (lambda: md.MicroMoment("age", value=1, observations=0), "positive"),
        (lambda: md.MicroMoment("age", markets="a"), "must list markets"),
        (lambda: md.MicroGMM(moments=["age"]), "MicroMoment"),
        (lambda: md.MicroGMM(moments=MIXED[2:], conditional=True), "all of these are published"),
    ],
)
def test_bad_options_are_refused_at_once(make, message):
    with pytest.raises(md.InputError, match=message):
        make()
