"""Coefficients that rows with no sales leave unbounded."""

from collections.abc import Collection

import numpy as np

from mpecdemand.formulations.common.bands import Bands
from mpecdemand.formulations.common.unbounded import delta_moves, unbounded_direction
from mpecdemand.model.model import Model
from mpecdemand.results.ends import End, Found, Side


def unbounded_ends(model: Model, bands: Bands, names: Collection[str]) -> dict[tuple[str, Side], End]:
    """Return the named ends of beta that are infinite, since delta can offset them and leave the moments unchanged."""
    Z, has_no_floor = model.instrument_basis, bands.lower == 0
    moves = delta_moves(model, has_no_floor, model.data.market_totals(bands.upper * ~has_no_floor) >= 1)
    by_beta, by_moves = Z.T @ model.linear.values, (moves.T @ Z).T
    return {
        (name, side): End(side * np.inf, Found.UNBOUNDED, side * np.inf)
        for k, name in enumerate(model.beta.names)
        if name in names
        for side in Side
        if unbounded_direction(model.beta, by_beta, by_moves, (k, side)) is not None
    }
