"""Lesson 6. A guessed market size gives a precise answer. Doubting the guess shows how much of it was the guess."""

import mpecdemand as md
from mpecdemand.designs import BugniHorowitzZhang

# The benchmark outside share is wrong by 0.01, in a direction that is related to the instrument.
sample = BugniHorowitzZhang(sigma=0, error=0.01).simulate(seed=0)
table = sample.model.data.products
guessed = table.assign(size=table.groupby("market_ids").quantity.transform("sum") / (1 - table.benchmark))
trusting = md.Model(md.Data(guessed, quantity="quantity", size="size"), linear="1 + prices", instruments="cost")
print(md.fit(trusting))

doubting = md.fit(sample.model, md.UnknownMarketSize(radius=0.01, benchmark="benchmark"))
print(doubting)
print(sample.truth)

curve = doubting.sensitivity("Intercept", [0, 0.005, 0.01, 0.015, 0.02])
print(curve)
curve.plot().savefig("6_unknown_market_size.png", dpi=110)
