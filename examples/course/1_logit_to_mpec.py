"""Lesson 1. The logit is a regression. A random coefficient turns it into a program, and changes who competes."""

import matplotlib.pyplot as plt
import numpy as np

import mpecdemand as md
from mpecdemand.designs import OneTaste

table = OneTaste(markets=100, products=8, consumers=10**9).simulate(seed=0).model.data.products
data = md.Data(table, quantity="quantity", size=10**9)
terms = {"linear": "1 + x + prices", "instruments": "cost + I(x**2) + rivals"}

# In the logit, log(s_j / s_0) is the mean utility, so 2SLS is all that is needed.
logit = md.fit(md.Model(data, **terms))

# When the taste for x varies there is no such formula. The mean utilities become variables of a program.
model = md.Model(data, random="0 + x", **terms)
print(md.MPEC().build(model))
mixed = md.fit(model)
print(md.compare(model, {"Logit": logit, "Random coefficient": mixed}).to_text(diagnostics=False))

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
for label, result in ("Logit", logit), ("Random coefficient on x", mixed):
    distances, ratios = [], []
    for market, rows in list(table.groupby("market_ids"))[:30]:
        shares, rivals = rows.quantity.to_numpy() / 10**9, ~np.eye(len(rows), dtype=bool)
        diversion = result.diversion_ratios(market).to_numpy()[:, :-1]
        distances += list(np.abs(np.subtract.outer(rows.x.to_numpy(), rows.x.to_numpy()))[rivals])
        ratios += list((diversion * (1 - shares[:, None]) / shares)[rivals])
    axes.scatter(distances, ratios, s=6, alpha=0.5, label=label)
axes.set(xlabel="Distance in x between two products", ylabel="Diversion, relative to what shares imply", yscale="log")
axes.set_title("Only the random coefficient makes similar products close rivals")
axes.legend(markerscale=3)
figure.savefig("1_logit_to_mpec.png", dpi=110)
