"""Lesson 2. Two programs, one estimator: the shares hold at every step of one, and only at the end of the other."""

import matplotlib.pyplot as plt

import mpecdemand as md
from mpecdemand.designs import OneTaste

model = OneTaste(markets=100, products=8, consumers=10**9).simulate(seed=0).model
formulations = {"MPEC": md.MPEC(steps=1), "Nested fixed point": md.NestedFixedPoint(steps=1)}
comparison = md.compare(model, formulations, start={"sigma[x]": 2.5})
print(comparison)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for label, result in comparison.results.items():
    history = result.solution.iterations()
    left.semilogy((history.objective - result.objective).abs().clip(lower=1e-14), "o-", label=label)
    right.semilogy(history.infeasibility.clip(lower=1e-14), "o-")
left.set(xlabel="Iteration", title="Distance from the least objective")
right.set(xlabel="Iteration", title="Largest error in the constraints")
left.legend()
for axes in left, right:
    axes.xaxis.get_major_locator().set_params(integer=True)
figure.savefig("2_mpec_and_nested_fixed_point.png", dpi=110)
