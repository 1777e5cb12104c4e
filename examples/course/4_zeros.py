"""Lesson 4. A product sells nothing when its demand shock is low, so dropping zeros selects on the error term."""

import mpecdemand as md
from mpecdemand.designs import Scanner

sample = Scanner(markets=150, products=20).simulate(seed=0)
print(md.diagnose_zeros(sample.model.data))

comparison = md.compare(
    sample.model,
    {
        "Zeros dropped": md.MPEC(zeros="drop"),
        "Laplace shares": md.MPEC(zeros="laplace"),
        "EZMPEC": md.EZMPEC(),
        "CountGMM": md.CountGMM(),
        "Bounds": md.Bounds(bootstrap=50),
        "ProfiledBounds": md.ProfiledBounds(parameters=["prices"]),
    },
)
print(comparison)
comparison.plot(["prices"], truth=sample.truth).savefig("4_zeros.png", dpi=110)
