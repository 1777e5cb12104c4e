"""A small design for the tests of Monte Carlo experiments."""

from dataclasses import dataclass

import markets
import pandas as pd

from mpecdemand.designs.base import Design, Sample


@dataclass(frozen=True)
class LogitDesign(Design):
    markets: int = 30
    consumers: int | None = None

    def simulate(self, seed=0):
        number = seed if isinstance(seed, int) else int(seed.generate_state(1)[0])
        table = markets.products(number, self.markets, consumers=self.consumers)
        return Sample(markets.model(table, instruments="z0 + z1"), pd.Series(markets.TRUTH), {"table": table})
