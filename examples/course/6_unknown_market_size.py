"""Lesson 6. A guessed market size gives a precise answer. Bounds show how much of it rests on the guess."""

import mpecdemand as md
from mpecdemand.designs import BugniHorowitzZhang

# The benchmark outside share is wrong by 0.01, in a direction that is related to the instrument.
sample = BugniHorowitzZhang(sigma=0, error=0.01).simulate(seed=0)
table = sample.model.data.products
guessed = table.assign(size=table.groupby("market_ids").quantity.transform("sum") / (1 - table.benchmark))
at_the_guess = md.Model(md.Data(guessed, quantity="quantity", size="size"), linear="1 + prices", instruments="cost")
print(md.fit(at_the_guess))

near_the_guess = md.fit(sample.model, md.UnknownMarketSize(radius=0.01, benchmark="benchmark"))
print(near_the_guess)
print(sample.truth)

curve = near_the_guess.sensitivity("Intercept", [0, 0.005, 0.01, 0.015, 0.02])
print(curve)
curve.plot().savefig("6_unknown_market_size.png", dpi=110)
