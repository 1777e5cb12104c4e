"""Coefficients that rows with no sales leave unbounded."""

from collections.abc import Collection

import numpy as np
from scipy import sparse

from mpecdemand.data.columns import rows
from mpecdemand.demand.parameters import Parameters
from mpecdemand.errors import InputError, listing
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


def refuse_separation(model: Model) -> None:
    """Refuse regressors or fixed effects that predict zeros perfectly: their likeliest values are infinite."""
    data, labels = model.data, model.effects.labels
    moves = delta_moves(model, data.sales.amounts == 0, data.shares("EZMPEC").outside == 0)
    coefficients = model.beta + Parameters.unbounded(labels, np.zeros(len(labels)), np.ones(len(labels)))
    regressors = sparse.hstack([sparse.csr_array(model.linear.values), model.effects.dummies])
    if (direction := unbounded_direction(coefficients, regressors, moves)) is not None:
        changes, steps = direction
        raise InputError(
            f"{listing(np.array(coefficients.names)[np.abs(changes) > 1e-6])} can predict perfectly that a good goes "
            f"unsold ({rows(data.products, abs(moves) @ steps > 1e-6)}), so no finite value fits. Remove those rows, "
            "as for a product that never sells, or use coarser effects."
        )
