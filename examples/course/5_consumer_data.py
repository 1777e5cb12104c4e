"""Lesson 5. Sampled choices identify how tastes vary, and product-level moments add to them when they are few."""

import mpecdemand as md
from mpecdemand.designs import Grieco

sample = Grieco(markets=20, consumers=250, draws=500).simulate(seed=0)
comparison = md.compare(sample.model, [md.MicroGMM(), md.MDLE(), md.CLEER()])
print(comparison)
tastes = ["pi[x1:z1]", "pi[x2:z2]", "sigma[x1]", "sigma[x2]"]
comparison.plot(tastes, truth=sample.truth).savefig("5_consumer_data.png", dpi=110)
