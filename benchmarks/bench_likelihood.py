"""CLEER and its relatives on the design of Grieco et al., beside PyBLP's micro-moment GMM.

They are different estimators, so there is no figure for them to agree on. Both take two steps from one start.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyblp
from harness import Case

import mpecdemand as md
from mpecdemand.designs.grieco import Grieco

pyblp.options.verbose = False

Tables = tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]
POPULATION = 100_000
EXCLUDED = ["b1", "distance1", "distance2", "rivals"]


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
