"""One-step GMM beside PyBLP: from the tables to standard errors, from the same start to the same optimum."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyblp
from harness import Case

import mpecdemand as md

pyblp.options.verbose = False

# Nevo's starting values, as in PyBLP's tutorial.
CEREAL_SIGMA = [0.3302, 2.4526, 0.0163, 0.2441]
CEREAL_PI = [[5.4819, 0, 0.2037, 0], [15.8935, -1.2, 0, 2.6342], [-0.2506, 0, 0.0511, 0], [1.265, 0, -0.8091, 0]]


@dataclass(frozen=True)
class Problem:
    """A model in terms that both packages can read. `pi` is characteristics by demographics, and zero where absent."""

    products: pd.DataFrame
    linear: str
    characteristics: list[str] = field(default_factory=list)
    sigma: list[float] = field(default_factory=list)
    agents: pd.DataFrame | None = None
    demographics: list[str] = field(default_factory=list)
    pi: list[list[float]] | None = None
    absorb: str | None = None
    nodes: int | None = None

    @property
    def random(self) -> str:
        return " + ".join(["0", *self.characteristics]).replace("0 + Intercept", "1")


def cereal() -> Problem:
    return Problem(
        pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION),
        "0 + prices",
        ["Intercept", "prices", "sugar", "mushy"],
        CEREAL_SIGMA,
        pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION),
        ["income", "income_squared", "age", "child"],
        CEREAL_PI,
        absorb="product_ids",
    )


def automobiles() -> Problem:
    products = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION).rename(columns={"car_ids": "product_ids"})
    linear = "1 + prices + hpwt + air + mpd + space"
    return Problem(products, linear, ["prices", "hpwt", "space"], [0.05, 2.0, 1.0], nodes=5)


def simulated(markets: int, products: int = 25, draws: int = 200, seed: int = 0) -> Problem:
    """Four random coefficients, and an endogenous price. Each market has its own draws."""
    generator = np.random.default_rng(seed)
    x, z = generator.normal(size=(2, markets, products, 3))
    xi, nodes = 0.5 * generator.normal(size=(markets, products)), generator.normal(size=(markets, draws, 4))
    expected_price = 3 + 0.5 * z.sum(axis=2)
    varying = np.dstack([x, expected_price + 0.5 * xi])
    # The intercept keeps the outside share about the same, however many products there are.
    delta = np.log(25 / products) + varying @ [1, 1, -1, -1.5] + xi
    odds = np.exp(delta[..., None] + varying @ (nodes * [0.7, 0.7, 0.7, 0.4]).mT)
    exogenous = np.dstack([x, expected_price])
    distances = (exogenous - exogenous.mean(axis=1, keepdims=True)) ** 2 + exogenous.var(axis=1, keepdims=True)
    closeness = np.apply_along_axis(_part_within_one, 1, exogenous)
    instruments, names = np.dstack([z, distances, closeness]), ["x1", "x2", "x3", "prices"]
    market, product = np.indices((markets, products)).reshape(2, -1)
    table = pd.DataFrame(varying.reshape(-1, 4), columns=names).assign(
        market_ids=market,
        product_ids=product,
        firm_ids=product % 10,
        shares=(odds / (1 + odds.sum(axis=1, keepdims=True))).mean(axis=2).ravel(),
        **{f"demand_instruments{k}": instruments[..., k].ravel() for k in range(instruments.shape[2])},
    )
    agents = pd.DataFrame(nodes.reshape(-1, 4), columns=[f"nodes{k}" for k in range(4)])
    agents = agents.assign(market_ids=np.repeat(np.arange(markets), draws), weights=1 / draws)
    return Problem(table, "1 + x1 + x2 + x3 + prices", names, [0.5] * 4, agents)


def _part_within_one(values: np.ndarray) -> np.ndarray:
    ordered = np.sort(values)
    return (np.searchsorted(ordered, values + 1) - np.searchsorted(ordered, values - 1)) / len(values)


def logit(markets: int) -> Problem:
    return replace(simulated(markets, draws=2), characteristics=[], sigma=[], agents=None)


def tenfold(inputs: Any) -> Problem:
    """Ten copies of each market of a real data set."""

    def copied(table: pd.DataFrame) -> pd.DataFrame:
        copies = [table.assign(market_ids=table.market_ids.astype(str) + f" {copy}") for copy in range(10)]
        return pd.concat(copies, ignore_index=True)

    problem = inputs()
    agents = None if problem.agents is None else copied(problem.agents)
    return replace(problem, products=copied(problem.products), agents=agents)


def ours(problem: Problem, formulation: Any = md.MPEC) -> md.Result:
    start = {f"sigma[{name}]": value for name, value in zip(problem.characteristics, problem.sigma, strict=True)}
    interactions = {
        f"{problem.characteristics[k]}:{problem.demographics[d]}".removeprefix("Intercept:"): problem.pi[k][d]
        for k, d in np.argwhere(problem.pi or np.zeros((0, 0)))
    }
    model = md.Model(
        md.Data(problem.products, agents=problem.agents),
        linear=problem.linear,
        absorb=problem.absorb,
        random=problem.random,
        interactions=" + ".join(interactions),
        integration=problem.nodes and md.Quadrature(problem.nodes),
    )
    start |= {f"pi[{name}]": value for name, value in interactions.items()}
    return md.fit(model, formulation(steps=1), start=start)


def peer(problem: Problem, method: str = "bfgs", options: Any = None, inner: Any = None) -> Any:
    results = solved_by_peer(problem, pyblp.Optimization(method, options or {"gtol": 1e-5}), inner or {})
    return np.array([results.objective.item(), results.beta_se[results.beta_labels.index("prices"), 0]])


def solved_by_peer(problem: Problem, optimization: Any, inner: dict[str, Any]) -> Any:
    absorb = problem.absorb and f"C({problem.absorb})"
    formulations = [pyblp.Formulation(problem.linear, absorb=absorb)]
    if not problem.characteristics:
        return pyblp.Problem(formulations, problem.products).solve(method="1s")
    declared = pyblp.Problem(
        [*formulations, pyblp.Formulation(problem.random)],
        problem.products,
        pyblp.Formulation(" + ".join(["0", *problem.demographics])) if problem.demographics else None,
        problem.agents,
        problem.nodes and pyblp.Integration("product", problem.nodes),
    )
    return declared.solve(np.diag(problem.sigma), problem.pi, method="1s", optimization=optimization, **inner)


def objective_and_price_error(result: md.Result) -> Any:
    return np.array([result.objective, result.std_errors["prices"]])


def tuned_peer(problem: Problem, newton: bool) -> Any:
    """The fastest settings found that still reach the optimum. PyBLP's own parallelism was slower on two cores."""
    if newton:
        method, inner = "l-bfgs-b", {"iteration": pyblp.Iteration("lm", {"xtol": 1e-10}, compute_jacobian=True)}
    else:
        method, inner = "bfgs", {"iteration": pyblp.Iteration("squarem", {"atol": 1e-10}), "fp_type": "nonlinear"}
    return peer(problem, method, {"gtol": 1e-3}, inner | {"check_optimality": "gradient"})


def peers(newton: bool) -> dict[str, Any]:
    return {"PyBLP (BFGS, 1e-5)": peer, "PyBLP (tuned)": partial(tuned_peer, newton=newton)}


def case(name: str, formulation: Any, inputs: Any, larger: Any, peers: dict[str, Any]) -> Case:
    run, title = partial(ours, formulation=formulation), f"{formulation.__name__}: {name}"
    return Case(title, inputs, run, peers, objective_and_price_error, tolerance=1e-3, larger=larger)


SIMULATED = partial(simulated, 100), partial(simulated, 1000), peers(newton=True)
CASES = [
    case("cereal", md.MPEC, cereal, partial(tenfold, cereal), peers(newton=False)),
    case("100 markets x 25 products x 200 draws", md.MPEC, *SIMULATED),
    case("automobiles", md.MPEC, automobiles, partial(tenfold, automobiles), peers(newton=False)),
    case("100 markets x 25 products x 200 draws", md.NestedFixedPoint, *SIMULATED),
    Case(
        "Logit: 100,000 rows",
        partial(logit, 4_000),
        ours,
        {"PyBLP": peer},
        objective_and_price_error,
        larger=partial(logit, 40_000),
    ),
]
