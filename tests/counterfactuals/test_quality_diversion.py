"""Diversion with respect to unobserved quality."""

from pathlib import Path

import markets
import numpy as np
import pytest

import mpecdemand as md

TABLE = markets.products(markets=10, xi=0.1, sigma=1.0)
SAVED = Path(__file__).parents[1] / "saved" / "v1"
pytestmark = pytest.mark.filterwarnings("ignore::mpecdemand.errors.ResultWarning")


def fitted(**arguments):
    return md.fit(markets.model(TABLE, **arguments), md.MPEC(steps=1))


@pytest.mark.parametrize(
    "arguments",
    [
        {"random": "0 + prices + x", "fixed": {"sigma[prices]": 1.0, "sigma[x]": 1.0}},
        {"random": "0 + x", "nests": "nest", "fixed": {"sigma[x]": 1.0, "rho": 0.5}},
    ],
)
def test_it_is_the_ratio_of_the_changes_in_shares_when_delta_moves(arguments):
    result = fitted(**arguments)
    theta, delta = result.params.to_numpy()[3:], result.products.delta.to_numpy()
    rows, expected = np.flatnonzero(TABLE.market_ids == 4), []
    for row in rows:
        step = 1e-5 * (np.arange(len(delta)) == row)
        up, down = (result.model.demand.shares(theta, delta + move).inside for move in (step, -step))
        change = np.append((up - down)[rows], -(up - down).sum())
        expected.append(np.where(np.append(rows, -1) == row, 0, -change / (up - down)[row]))
    found = result.diversion_ratios(4, quality=True)
    assert found.to_numpy() == pytest.approx(np.array(expected), abs=1e-8)
    assert found.index.tolist() == TABLE.product_ids.iloc[rows].tolist()
    assert not np.allclose(found, result.diversion_ratios(4, wrt="x"), atol=1e-3)


def test_the_logit_needs_no_price_and_diverts_in_proportion_to_shares():
    model = md.Model(md.Data(TABLE.drop(columns="prices")), linear="1 + x")
    s = TABLE.shares[TABLE.market_ids == 4].to_numpy()
    expected = np.column_stack([s - np.diag(s), np.full(len(s), 1 - s.sum())]) / (1 - s[:, None])
    assert md.fit(model).diversion_ratios(4, quality=True).to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize("name", ["mpec", "ezmpec", "bounds", "bounds_probit", "cleer", "micro_gmm"])
def test_every_saved_result_has_it(name):
    result = md.load(SAVED / f"{name}.mpec")
    ratios = result.diversion_ratios(result.model.data.markets[0], quality=True).to_numpy()
    assert ratios.min() >= 0
    assert ratios.sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("arguments", [{"quality": "xi"}, {"quality": True, "wrt": "x"}])
def test_unclear_arguments_are_refused(arguments):
    with pytest.raises(md.InputError, match="quality"):
        fitted().diversion_ratios(4, **arguments)
