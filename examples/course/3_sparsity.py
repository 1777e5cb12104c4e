"""Lesson 3. A few extra variables make the Hessian sparse, and its size grows with the markets, not their square."""

import matplotlib.pyplot as plt
import pandas as pd

import mpecdemand as md
from mpecdemand.designs import OneTaste

formulations = {"Moments inline": md.MPEC(moments="inline"), "Moments lifted: g = Z'xi": md.MPEC()}


def program(formulation, markets):
    return formulation.build(OneTaste(markets=markets, consumers=10**9).simulate(seed=0).model)


program(md.MPEC(), markets=8).plot_sparsity().savefig("3_sparsity_pattern.png", dpi=110)

nonzeros = pd.DataFrame(
    {
        label: {markets: program(formulation, markets).sizes()["hessian_nonzeros"] for markets in (10, 30, 100, 300)}
        for label, formulation in formulations.items()
    }
)
print(nonzeros)

figure, axes = plt.subplots(figsize=(6, 3.8), layout="constrained")
nonzeros.plot(ax=axes, loglog=True, marker="o", xlabel="Markets", ylabel="Non-zeros in the Hessian")
figure.savefig("3_sparsity_growth.png", dpi=110)
