"""GMM with micro moments beside PyBLP, on the design of Grieco et al.: two steps from the same start.

PyBLP takes the moments as published averages and the shares as exact, so we do too.
"""

from functools import partial

import numpy as np
from bench_likelihood import EXCLUDED, POPULATION, Tables, micro_moments, pyblp_theta, tables
from harness import Case

import mpecdemand as md

THETA = ["sigma[x1]", "sigma[x2]", "pi[x1:z1]", "pi[x2:z2]"]


def ours(given: Tables) -> md.Result:
    products, agents, consumers = given
    model = md.Model(
        md.Data(products, quantity="quantity", size=POPULATION, agents=agents),
        linear="1 + x1 + x2",
        endogenous="x1",
        instruments=" + ".join(EXCLUDED),
        random="0 + x1 + x2",
        interactions="x1:z1 + x2:z2",
    )
    moments = [
        md.MicroMoment(term, value=theirs.value, observations=len(consumers))
        for term, theirs in zip(["x1:z1", "x2:z2"], micro_moments(products, consumers), strict=True)
    ]
    return md.fit(model, md.MicroGMM(moments=moments, exact_shares=True), start=dict.fromkeys(THETA, 0.5))


def theta(result: md.Result) -> np.ndarray:
    return result.params[THETA].to_numpy()


CASES = [
    Case(
        "MicroGMM, 50 markets and 1,000 draws",
        partial(tables, draws=1_000),
        ours,
        peers={"PyBLP": pyblp_theta, "PyBLP (tuned)": partial(pyblp_theta, is_tuned=True)},
        figure=theta,
        larger=partial(tables, markets=500, draws=1_000),
    ),
]
