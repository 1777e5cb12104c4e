"""CLEER and its relatives on the design of Grieco et al., beside PyBLP's micro-moment GMM.

They are different estimators, so there is no figure for them to agree on. Both take two steps from one start.

MixedLogit also runs beside xlogit, which maximises the same likelihood with the same draws and must reach the same
value. xlogit has a column for each product in each market, so one market is the case that suits it best.
"""

from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import pyblp
import xlogit
from harness import Case

import mpecdemand as md
from mpecdemand.designs.grieco import Grieco

pyblp.options.verbose = False

Tables = tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]
POPULATION = 100_000
EXCLUDED = ["b1", "distance1", "distance2", "rivals"]
PRODUCTS, RULE = 10, md.Sobol(256)


def tables(**settings: Any) -> Tables:
    data = Grieco(population=POPULATION, **settings).simulate(0).model.data
    return data.products, data.agents.table, data.consumers.table


def ours(formulation: md.Formulation, given: Tables) -> md.Result:
    products, agents, consumers = given
    model = md.Model(
        md.Data(products, quantity="quantity", size=POPULATION, agents=agents, consumers=consumers, outside=-1),
        linear="1 + x1 + x2",
        endogenous="x1",
        instruments=" + ".join(EXCLUDED),
        random="0 + x1 + x2",
        interactions="x1:z1 + x2:z2",
    )
    return md.fit(model, formulation)


def micro_moments(products: pd.DataFrame, consumers: pd.DataFrame) -> list[pyblp.MicroMoment]:
    """The mean of each chosen characteristic times its demographic (equation 27)."""
    chosen = consumers.merge(products, "left", left_on=["market_ids", "choice"], right_on=["market_ids", "product_ids"])
    sample = pyblp.MicroDataset("sample", len(consumers), lambda t, p, a: np.ones((a.size, 1 + p.size)))

    def values(k: int, t: Any, p: Any, a: Any) -> np.ndarray:
        return np.outer(a.demographics[:, k], np.append(0, p.X2[:, k]))

    return [
        pyblp.MicroMoment(x, (chosen[x].fillna(0) * chosen[z]).mean(), pyblp.MicroPart(x, sample, partial(values, k)))
        for k, (x, z) in enumerate([("x1", "z1"), ("x2", "z2")])
    ]


def pyblp_theta(given: Tables, is_tuned: bool = False) -> np.ndarray:
    products, agents, consumers = given
    instruments = {f"demand_instruments{k}": products[name] for k, name in enumerate(EXCLUDED)}
    # PyBLP knows an endogenous regressor by the name `prices`, and holds a pi that starts at zero.
    problem = pyblp.Problem(
        (pyblp.Formulation("1 + prices + x2"), pyblp.Formulation("0 + prices + x2")),
        products.assign(prices=products.x1, shares=products.quantity / POPULATION, **instruments),
        pyblp.Formulation("0 + z1 + z2"),
        agents.assign(weights=agents.market_ids.nunique() / len(agents)),
    )
    results = problem.solve(
        np.eye(2) / 2,
        np.eye(2) / 2,
        micro_moments=micro_moments(products, consumers),
        **(tuned() if is_tuned else {"optimization": pyblp.Optimization("bfgs", {"gtol": 1e-4})}),
    )
    if not results.converged:
        raise RuntimeError("PyBLP did not converge.")
    return results.theta.ravel()


def tuned() -> dict[str, Any]:
    """The fastest settings found that still reach the optimum."""
    return {
        "optimization": pyblp.Optimization("bfgs", {"gtol": 1e-3}),
        "iteration": pyblp.Iteration("lm", {"xtol": 1e-10}, compute_jacobian=True),
        "check_optimality": "gradient",
    }


def with_pyblp(given: Tables, is_tuned: bool = False) -> None:
    pyblp_theta(given, is_tuned)


def choices(markets: int, consumers: int, seed: int = 0) -> Tables:
    """Ten products in each market, with a random coefficient and a demographic on each of two characteristics."""
    generator = np.random.default_rng(seed)
    x, (z, nu) = generator.normal(size=(markets, PRODUCTS, 2)), generator.normal(size=(2, markets, consumers, 2))
    delta = -2 + 0.3 * x.sum(axis=2) + 0.3 * generator.normal(size=(markets, PRODUCTS))
    utility = np.pad(delta[:, None] + (z + nu) @ x.mT, [(0, 0), (0, 0), (0, 1)])
    choice = np.argmax(utility + generator.gumbel(size=utility.shape), axis=2)
    market, product = np.indices((markets, PRODUCTS)).reshape(2, -1)
    products = pd.DataFrame(x.reshape(-1, 2), columns=["x1", "x2"]).assign(market_ids=market, product_ids=product)
    products["shares"] = (choice[:, None] == np.arange(PRODUCTS)[:, None]).mean(axis=2).ravel()
    people = pd.DataFrame(z.reshape(-1, 2), columns=["z1", "z2"]).assign(
        market_ids=np.arange(markets).repeat(consumers)
    )
    return products, people.groupby("market_ids").head(500), people.assign(choice=choice.ravel())


def our_mixed_logit(given: Tables) -> md.Result:
    products, agents, consumers = given
    data = md.Data(products, agents=agents, consumers=consumers, outside=PRODUCTS)
    model = md.Model(data, linear="1 + x1 + x2", random="0 + x1 + x2", interactions="x1:z1 + x2:z2")
    return md.fit(model, md.MixedLogit(integration=RULE))


class WithOurDraws(xlogit.MixedLogit):
    def _generate_draws(self, sample_size: int, *_: Any, **__: Any) -> np.ndarray:
        return np.tile(RULE.nodes(2)[0].T, (sample_size, 1, 1))


def with_xlogit(given: Tables, **options: Any) -> float:
    products, _, consumers = given
    market, goods = consumers.market_ids.to_numpy(), np.arange(PRODUCTS + 1)
    # xlogit gives each random coefficient a mean, so two of the products' constants make way for those.
    columns = np.column_stack([products[["x1", "x2"]], np.eye(len(products))[:, 2:]])
    columns = np.pad(columns.reshape(-1, PRODUCTS, len(products)), [(0, 0), (0, 1), (0, 0)])[market]
    X = np.concatenate([columns, columns[..., :2] * consumers[["z1", "z2"]].to_numpy()[:, None]], axis=2)
    model = WithOurDraws()
    model.fit(
        X.reshape(-1, X.shape[2]),
        (consumers.choice.to_numpy()[:, None] == goods).ravel(),
        [f"v{k}" for k in range(X.shape[2])],
        alts=np.tile(goods, len(market)),
        ids=np.arange(len(market)).repeat(len(goods)),
        randvars={"v0": "n", "v1": "n"},
        n_draws=RULE.n,
        verbose=0,
        **options,
    )
    if not model.convergence:
        raise RuntimeError("xlogit did not converge.")
    return -float(model.loglikelihood)


PEERS = {"PyBLP, micro moments": with_pyblp, "PyBLP (tuned)": partial(with_pyblp, is_tuned=True)}
CASES = [
    Case(
        f"{type(formulation).__name__}, 50 markets and 50,000 consumers",
        tables,
        partial(ours, formulation),
        PEERS,
        larger=partial(tables, markets=markets, consumers=consumers),
        growth=markets // 50,
    )
    for formulation, markets, consumers in [
        (md.CLEER(), 1_000, 50),
        (md.MDLE(), 500, 100),
        (md.ShareConstrained(), 500, 100),
        # It has no delta for a product that no sampled consumer chose, so its markets keep their samples.
        (md.MixedLogit(zeros="drop"), 500, 1_000),
    ]
]
CASES += [
    Case(
        f"MixedLogit beside xlogit, {label} x 10 products, 5,000 consumers x 256 draws",
        partial(choices, markets, 5_000 // markets),
        our_mixed_logit,
        {"xlogit": with_xlogit, "xlogit (tuned)": partial(with_xlogit, batch_size=32)},
        figure=attrgetter("objective"),
        tolerance=1e-8,
    )
    for label, markets in [("1 market", 1), ("5 markets", 5)]
]
