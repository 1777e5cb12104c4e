"""Parameters that no instruments could identify, and the nested logit outside its usual limits."""

import markets
import micro_markets
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mpecdemand as md

TABLE = markets.products(markets=40, most=8, consumers=10**7).assign(one=1, own=lambda t: t.product_ids)
AGGREGATE = [md.MPEC(), md.NestedFixedPoint(), md.EZMPEC(), md.Bounds(), md.ProfiledBounds(), md.CLEER()]
MARKET_EFFECTS = {"linear": "x + prices", "absorb": "market_ids"}


@pytest.mark.parametrize("formulation", [*AGGREGATE, md.UnknownMarketSize()], ids=lambda f: type(f).__name__)
@pytest.mark.parametrize(
    ("arguments", "message"), [({"nests": "one"}, "rho cannot be estimated"), ({"random": "1"}, r"sigma\[Intercept\]")]
)
def test_every_estimator_refuses_what_market_effects_absorb(formulation, arguments, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(markets.model(TABLE, **MARKET_EFFECTS, **arguments), formulation)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"linear": "x + prices", "absorb": "market_ids:nest", "nests": "nest"}, "rho cannot"),
        ({"linear": "x + prices + C(market_ids)", "nests": "one"}, "rho cannot"),
        (MARKET_EFFECTS | {"nests": "one", "random": "0 + x"}, "rho cannot"),
        ({"nests": "own"}, "do not depend on rho"),
        ({"random": "0 + x", "integration": md.Quadrature(1)}, r"do not depend on sigma\[x\]"),
        (MARKET_EFFECTS | {"interactions": "income"}, r"absorb all that pi\[income\]"),
        ({"interactions": "x:alike"}, r"pi\[x:alike\] cannot be estimated.* undone by x\."),
    ],
)
def test_relatives_are_named(arguments, message):
    with pytest.raises(md.InputError, match=message):
        md.fit(markets.model(TABLE, markets.agents(markets=40).assign(alike=2.0), **arguments))


@pytest.mark.parametrize(
    "arguments",
    [
        MARKET_EFFECTS | {"nests": "nest"},
        MARKET_EFFECTS | {"nests": "one", "fixed": {"rho": 0}},
        MARKET_EFFECTS | {"nests": "one", "fixed": {"x": 1}},
        MARKET_EFFECTS | {"random": "0 + x"},
        {"nests": "one"},
        {
            "random": "0 + I(2000 + x)",
            "linear": "1 + I(2000 + x) + prices",
            "bounds": {"sigma[I(2000 + x)]": (0, 1e-3)},
        },
    ],
)
def test_identified_neighbours_still_recover_the_truth(arguments):
    result = md.fit(markets.model(TABLE, **arguments))
    assert result.converged
    assert abs(result.params["prices"] + 1.5) < 3 * result.std_errors["prices"] < 1.5


def test_consumer_data_may_identify_rho_and_a_note_says_so():
    model = micro_markets.model(
        *(table.assign(one=1) for table in micro_markets.tables(count=8, sampled=2000)[:1]),
        *micro_markets.tables(count=8, sampled=2000)[1:],
        **MARKET_EFFECTS,
        nests="one",
        random=None,
    )
    assert "rests on the consumer data" in " ".join(md.fit(model, md.MicroGMM(steps=1)).notes)


def berry(table):
    """Return log(s / s0), and the regressors with the log share within the nest."""
    shares = table.quantity / table["size"]
    outside = 1 - shares.groupby(table.market_ids).transform("sum")
    within = np.log(shares / shares.groupby([table.market_ids, table.nest]).transform("sum"))
    return np.log(shares / outside), np.column_stack([np.ones(len(table)), table.x, table.prices, within])


@pytest.mark.parametrize("formulation", [md.MPEC(), md.NestedFixedPoint()])
def test_a_nested_logit_by_least_squares(formulation, tmp_path):
    model = markets.model(TABLE, nests="nest", endogenous="", instruments="", bounds={"rho": (None, None)})
    result, (y, X) = md.fit(model, formulation), berry(TABLE)
    estimator = np.linalg.pinv(X)
    assert_allclose(result.params, estimator @ y, rtol=1e-7)
    assert_allclose(result.std_errors, np.linalg.norm(estimator * (y - X @ estimator @ y).to_numpy(), axis=1), 1e-6)
    assert "This is least squares" in result.notes[0]
    result.save(tmp_path / "nested.mpec")
    pd.testing.assert_frame_equal(md.load(tmp_path / "nested.mpec").elasticities(0), result.elasticities(0))


def test_least_squares_is_never_chosen_unasked():
    with pytest.raises(md.InputError, match="endogenous=''"):
        md.fit(markets.model(TABLE, linear="1 + x", nests="nest", instruments=""))


@pytest.mark.parametrize("rho", [-0.4, 1.3])
def test_rho_outside_its_range_is_estimated_with_a_warning(rho):
    y, X = berry(TABLE)
    # This price makes Berry's equation hold at the given rho.
    table = TABLE.assign(prices=(y - X[:, [0, 1, 3]] @ [-1, 1, rho] - 0.01 * TABLE.xi) / -1.5)
    free = markets.model(table, nests="nest", bounds={"rho": (None, None)})
    result = md.fit(free)
    assert result.converged
    assert result.params["rho"] == pytest.approx(rho, abs=0.01)
    assert "outside [0, 1)" in " ".join(result.notes)
    assert_allclose(result.products.fitted_share, table.quantity / table["size"], rtol=1e-8)
    assert "bounds={'rho': (None, None)}" in " ".join(md.fit(markets.model(table, nests="nest")).notes)


@pytest.mark.parametrize("formulation", [md.MPEC(shares="levels"), *AGGREGATE[2:]], ids=lambda f: type(f).__name__)
def test_share_equations_need_rho_below_one(formulation):
    with pytest.raises(md.InputError, match="rho below 1"):
        md.fit(markets.model(TABLE, nests="nest", bounds={"rho": (0, None)}), formulation)


def test_a_regressor_from_a_common_seed_is_not_mistaken_for_the_checks_own_numbers():
    table = TABLE.sort_values("market_ids")
    table["weather"] = np.random.default_rng(0).normal(size=40)[table.market_ids]
    assert md.fit(markets.model(table, linear="x + prices + weather", nests="one")).converged
