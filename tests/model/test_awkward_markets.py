"""Markets with no outside buyer, no sales or one product: every estimator either works or names the cause."""

from functools import cache

import micro_markets
import numpy as np
import pandas as pd
import pytest

import mpecdemand as md

ODD = 7
CUBES = {"continuous": "x + z0", "r_max": 1}
ON_SALES = [
    md.MPEC(),
    md.NestedFixedPoint(),
    md.EZMPEC(ranges=False),
    md.CountGMM(),
    md.Bounds(bootstrap=0, **CUBES),
    md.ProfiledBounds(parameters=["prices"], draws=100, **CUBES),
    md.UnknownMarketSize(radius=0.01, parameters=["prices"], pairs=0, resolution=2),
]
ON_CONSUMERS = [md.CLEER(), md.MDLE(), md.ShareConstrained(), md.MixedLogit(), md.MicroGMM()]
ON_CONSUMERS += [md.ScoreGMM(), md.ConformantGMM()]
FORMULATIONS = {type(formulation).__name__: formulation for formulation in ON_SALES + ON_CONSUMERS}

# For each situation, the estimators that can take it, and what the refusal of the others must name.
SITUATIONS = {
    "no outside buyer": (
        {"EZMPEC", "ProfiledBounds", "UnknownMarketSize", "CLEER", "ScoreGMM", "CountGMM"},
        f"outside .* in markets {ODD}",
    ),
    "no sales": ({"EZMPEC", "Bounds", "ProfiledBounds", "CountGMM"}, r"\(rows 30, 31, 32\)"),
    "one product": (set(FORMULATIONS), None),
    "one product everywhere": (set(FORMULATIONS), None),
}


@cache
def tables(situation):
    products, agents, consumers = micro_markets.tables(count=30, each=4, sampled=2000, xi=0.1)
    odd, living_there = products.market_ids == ODD, consumers.market_ids == ODD
    if situation == "no outside buyer":
        products.loc[odd, "size"] = products.quantity[odd].sum()
        consumers = consumers[~living_there | (consumers.choice >= 0)]
    elif situation == "no sales":
        products.loc[odd, "quantity"] = 0
        consumers.loc[living_there, "choice"] = -1
    else:
        products = products[~(products.duplicated("market_ids") & (odd | situation.endswith("everywhere")))]
        offered = pd.MultiIndex.from_frame(products[["market_ids", "product_ids"]])
        consumers.loc[~pd.MultiIndex.from_frame(consumers[["market_ids", "choice"]]).isin(offered), "choice"] = -1
    return products.assign(shares=products.quantity / products["size"]), agents, consumers


def model(name, *parts):
    interactions = "x:income + age" if FORMULATIONS[name] in ON_CONSUMERS else None
    return micro_markets.model(*parts, random=None, interactions=interactions, instruments="z0 + z1")


def test_no_formulation_is_left_out():
    public = {name: getattr(md, name) for name in md.__all__ if name != "Formulation"}
    shipped = {name for name, kind in public.items() if isinstance(kind, type) and issubclass(kind, md.Formulation)}
    assert shipped == set(FORMULATIONS)


@pytest.mark.parametrize("name", FORMULATIONS)
@pytest.mark.parametrize("situation", SITUATIONS)
def test_an_estimator_works_or_names_the_cause(situation, name):
    able, cause = SITUATIONS[situation]
    awkward = model(name, *tables(situation))
    if name not in able:
        with pytest.raises(md.InputError, match=cause):
            md.fit(awkward, FORMULATIONS[name], jobs=1)
        return
    result = md.fit(awkward, FORMULATIONS[name], jobs=1)
    assert result.converged
    assert len(result.model.data) == len(awkward.data)
    assert "prices" in str(result)
    row = result.tidy().loc["prices"].dropna()
    assert len(row)
    if "lower" in row:
        assert row.lower < micro_markets.TRUTH["prices"] < row.upper


@pytest.mark.parametrize("name", ["MPEC", "CLEER", "MDLE", "ShareConstrained", "MixedLogit"])
@pytest.mark.parametrize("situation", ["no outside buyer", "no sales"])
def test_dropping_such_a_market_equals_leaving_it_out(situation, name):
    parts = tables(situation)
    dropped = md.fit(model(name, *parts), getattr(md, name)(zeros="drop"))
    without = md.fit(model(name, *(part[part.market_ids != ODD] for part in parts)), FORMULATIONS[name])
    assert "dropped" in " ".join(dropped.notes)
    np.testing.assert_allclose(dropped.params, without.params, rtol=1e-5)
    np.testing.assert_allclose(dropped.std_errors, without.std_errors, rtol=1e-4)


@pytest.mark.parametrize("absorb", [None, "market_ids"])
def test_an_exact_fit_has_no_standard_errors(absorb):
    products = tables("no outside buyer")[0].query("market_ids == 0").head(3)
    result = md.fit(md.Model(md.Data(products), linear="1 + x + prices", instruments="z0", absorb=absorb))
    assert result.converged
    assert result.std_errors.isna().all()
    assert "exactly" in " ".join(result.notes)
