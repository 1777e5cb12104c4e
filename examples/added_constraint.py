"""MPEC with one more constraint: a nested logit whose mean own-price elasticity is known from another study."""

import casadi as ca
import numpy as np
import pandas as pd

import mpecdemand as md

KNOWN = -3.2


class KnownElasticity(md.Formulation):
    def build(self, model):
        # A parameter that is concentrated out cannot be constrained, so beta stays a variable.
        program, table = md.MPEC(concentrate=False).build(model), model.data.products
        alpha, rho = program["beta"][model.beta.names.index("prices")], program["theta"][-1]
        within = table.shares / table.groupby(["market_ids", "nest"]).shares.transform("sum")
        p, s, s_g = program.data("p", table.prices), program.data("s", table.shares), program.data("s_g", within)
        elasticities = program.define("e", alpha * p * ((1 - rho * s_g) / (1 - rho) - s), model.data.row_labels)
        program.constrain("elasticity", ca.sum1(elasticities) / len(table), equals=KNOWN)
        return program


# 100 markets of two nests, with a price coefficient of -1 and rho = 0.5.
row, (x, cost, xi) = np.arange(600), np.random.default_rng(0).normal(size=(3, 600))
table = pd.DataFrame({"market_ids": row // 6, "nest": row // 3 % 2, "x": x, "cost": cost})
table = table.assign(prices=2 + (cost + xi) / 8, nest_x=table.x.groupby(row // 3).transform("sum"))
appeal = np.exp((x - table.prices + xi / 2) / 0.5)
odds = appeal / appeal.groupby(row // 3).transform("sum") ** 0.5
table["shares"] = odds / (1 + odds.groupby(row // 6).transform("sum"))
model = md.Model(md.Data(table), linear="1 + x + prices", instruments="cost + nest_x", nests="nest")

print(KnownElasticity().build(model))
result = md.fit(model, KnownElasticity())
print(md.compare(model, {"Free": md.MPEC(steps=1), "Known elasticity": result}))
print("The constraint's multiplier:", result.solution.multipliers("elasticity").item())
