"""Columns of any type, and formulas in place of columns, give the numbers of the plain table."""

from decimal import Decimal
from fractions import Fraction

import markets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mpecdemand as md

PLAIN = markets.products(markets=8, consumers=5000).reset_index(drop=True).round({"prices": 2})
PLAIN = PLAIN.assign(brand=np.resize(list("abc"), len(PLAIN)), promo=PLAIN.z0 > 0, year=2000 + PLAIN.market_ids % 3)
AGENTS = markets.agents(markets=8, each=4).round({"income": 2}).assign(sex=list("fm") * 16)
LINEAR = "log(prices) + I(prices**2) + brand + brand:x + promo + C(year) + I((year - 2001) * x) + I(brand == 'a'):z1"
LINEAR += " + log(1 + product_ids)"


def decimals(table):
    names = table.columns.intersection(["prices", "year", "income", "quantity", "product_ids"])
    return table.assign(**{name: [Decimal(str(value)) for value in table[name]] for name in names})


def arrow(table):
    return pa.Table.from_pandas(table).to_pandas(types_mapper=pd.ArrowDtype)


def categories(table):
    return table.astype(dict.fromkeys(table.columns.intersection(["brand", "sex"]), "category"))


KINDS = {
    "decimal": decimals,
    "nullable": lambda table: table.convert_dtypes(),
    "arrow": arrow,
    "arrow decimal": lambda table: arrow(decimals(table)),
    "arrow dictionary": lambda table: arrow(categories(table)),
    "nullable categories": lambda table: categories(table.convert_dtypes()),
    "objects": lambda table: table.astype(object),
    "unsigned": lambda table: table.astype(dict.fromkeys(table.select_dtypes("int"), np.uint64)),
    "sparse": lambda table: table.astype(dict.fromkeys(table.select_dtypes("float"), pd.SparseDtype(float, 0))),
    "polars": lambda table: pl.from_pandas(categories(decimals(table))).with_columns(nested=pl.struct("market_ids")),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("in_file", [False, True])
def test_any_type_of_column_works_in_any_term(kind, in_file, tmp_path):
    tables = [KINDS[kind](table) for table in (PLAIN, AGENTS)]
    if in_file and kind != "sparse":
        for k, table in enumerate(tables):
            (table.write_parquet if kind == "polars" else table.to_parquet)(path := tmp_path / f"{k}.parquet")
            tables[k] = path
    arguments = {"linear": LINEAR, "interactions": "x:sex + prices:exp(income)", "endogenous": ""}
    found, plain = (
        md.Model(md.Data(products, agents=agents, quantity="quantity", size="size"), **arguments)
        for products, agents in (tables, (PLAIN, AGENTS))
    )
    assert found.parameters.names == plain.parameters.names
    assert found.linear.values == pytest.approx(plain.linear.values, rel=1e-14)
    assert found.tastes.demographics.values == pytest.approx(plain.tastes.demographics.values, rel=1e-14)


def test_long_codes_are_not_rounded_together():
    codes = [10**19 + k % 2 for k in range(len(PLAIN))]
    data = md.Data(PLAIN.assign(upc=list(map(Decimal, codes))))
    assert len(md.Model(data, linear="x", absorb="upc").effects.levels[0]) == 2


def test_large_integers_do_not_overflow():
    people = 10**7 + PLAIN.market_ids
    model = md.Model(md.Data(PLAIN.assign(people=people)), linear="0 + I(people**3)")
    assert model.linear.values[:, 0] == pytest.approx([int(number) ** 3 for number in people], rel=1e-14)


@pytest.mark.parametrize(
    ("unit", "first", "step", "number"),
    [("ty", "2000", "YS", 2000), ("th", "2000", "6MS", 80), ("tq", "2000", "QS", 160), ("tm", "1960", "MS", 0)],
)
def test_statas_periods_are_its_own_numbers(tmp_path, unit, first, step, number):
    dates = pd.date_range(first, periods=8, freq=step)[PLAIN.market_ids]
    PLAIN.assign(t=dates, day=dates).to_stata(tmp_path / "sales.dta", convert_dates={"t": unit, "day": "td"})
    data = md.Data(tmp_path / "sales.dta", market="t")
    assert md.Model(data, linear=f"0 + I(t - {number})").linear.values[:, 0].tolist() == PLAIN.market_ids.tolist()
    assert md.Model(data, linear="C(t)").linear.names[1] == f"C(t)[T.{number + 1}]"
    assert data.products.day.tolist() == dates.tolist()


def test_dates_are_categories_as_in_a_text_file():
    text = PLAIN.assign(day=PLAIN.year.astype(str) + "-01-01")
    dated = md.Data(text.assign(day=pd.to_datetime(text.day)))
    found, plain = (md.Model(data, linear="x:day").linear for data in (dated, md.Data(text)))
    assert (found.names, found.values.tolist()) == (plain.names, plain.values.tolist())
    with pytest.raises(md.InputError, match=r"I\(day.dt.year\)"):
        md.Model(dated, linear="I(day - 2000)")
    assert md.Model(dated, linear="0 + I(day.dt.year)").linear.values[:, 0].tolist() == PLAIN.year.tolist()


SMALL = pd.DataFrame(
    {"market_ids": [1, 1, 2], "units": [10, 0, 30], "Pop": [802, 802, 400], "the area": list("nns"), "paid": [5, 1, 60]}
)


@pytest.mark.parametrize(
    ("size", "sizes"),
    [
        ("pop / 4", [200.5, 100]),
        ("round(Pop / 3)", [267, 133]),
        ("Pop * np.where(`the area` == 'n', 1, 0.5)", [802, 200]),
        ("50 * 4", [200, 200]),
        ("5000", [5000, 5000]),
        ("1,250,000", [1250000, 1250000]),
        ("5 000", [5000, 5000]),
        (Decimal("100.5"), [100.5, 100.5]),
        (Fraction(201, 2), [100.5, 100.5]),
    ],
)
def test_market_sizes_as_people_write_them(size, sizes):
    assert md.Data(SMALL, quantity="units", size=size).sizes("").tolist() == sizes


@pytest.mark.parametrize(
    ("size", "message"),
    [
        ("5,000", "`size` is '5,000'.*size=5000"),
        ("25%", "`size` is '25%'"),
        (0.25, "size=0.25 .*for a part of a column"),
        ("1/4", "size='1/4' is 0.25"),
        (True, "`size` must be"),
        ("popp / 4", "nor 'popp'.*Did you mean 'Pop'"),
        ("the areas", "Did you mean 'the area'"),
        ("Pop / 1,000", "no commas"),
        ("Pop^2", r"write \*\*"),
        ("Pop / units", "'Pop / units' is undefined or infinite in row 1"),
        ("Pop + units", "varies within markets 1"),
        ("`the area` / 4", "'the area'.*must hold numbers"),
        ("Pop.to_csv('written')", "arithmetic on its columns"),
        ("open('written', 'w')", "arithmetic on its columns"),
    ],
)
def test_a_faulty_size_is_refused_by_name(size, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(md.InputError, match=message):
        md.Data(SMALL, quantity="units", size=size)
    assert not list(tmp_path.iterdir())


def test_a_fractional_size_is_blamed_on_the_size():
    with pytest.raises(md.InputError, match=r"not a whole number in markets 1 .*size='round\(pop / 4\)'"):
        md.Data(SMALL, quantity="units", size="pop / 4").counts("EZMPEC")


def test_a_gap_in_a_formulas_column_is_not_passed_over():
    with pytest.raises(md.InputError, match=r"'Pop'.*missing or infinite in row 2"):
        md.Data(SMALL.assign(Pop=[802, 802, None]), quantity="units", size="np.where(Pop > 500, 900, 100)")


def test_a_difference_is_not_taken_for_a_column():
    table = SMALL.assign(Pop_paid=1000)
    with pytest.raises(md.InputError, match="or a difference"):
        md.Data(table, quantity="units", size="Pop - paid")
    assert md.Data(table, quantity="(paid - units / 2)").sales.amounts.tolist() == [0, 1, 45]


def test_formulas_give_the_estimates_of_their_columns_and_can_be_saved(tmp_path):
    table = PLAIN.assign(percent=100 * PLAIN.shares, cents=100 * PLAIN.prices).drop(columns=["shares", "prices"])
    found, plain = (
        md.fit(md.Model(data, linear="x + prices", instruments="z0 + z1"))
        for data in (md.Data(table, share="percent / 100", price="cents / 100", size="size * 2"), md.Data(PLAIN))
    )
    found.save(tmp_path / "result.mpec")
    opened = md.load(tmp_path / "result.mpec")
    assert opened.params.to_dict() == pytest.approx(plain.params.to_dict())
    assert opened.own_elasticities().tolist() == pytest.approx(plain.own_elasticities().tolist())
    with pytest.raises(md.InputError, match="has a column 'prices' already"):
        md.Data(PLAIN, price="prices / 2")


@pytest.mark.parametrize("blank", [None, "", "-", " - ", "\N{EN DASH}"])
@pytest.mark.parametrize("form", ["frame", "csv", "xlsx"])
def test_blanks_are_zeros_only_when_asked(tmp_path, blank, form):
    source = table = SMALL.assign(units=[10, blank, 30])
    if form != "frame":
        (table.to_csv if form == "csv" else table.to_excel)(source := tmp_path / f"sales.{form}", index=False)
    with pytest.raises(md.InputError, match=r"row 1.*nothing sold, pass quantity='units.fillna\(0\)'") as refusal:
        md.Data(source, quantity="units")
    assert "remove" not in str(refusal.value).lower()
    assert md.Data(source, quantity="units.fillna(0)").sales.amounts.tolist() == [10, 0, 30]


def test_a_word_is_no_blank():
    with pytest.raises(md.InputError, match="has 'closed'"):
        md.Data(SMALL.assign(units=[10, "closed", "-"]), quantity="units.fillna(0)")
    with pytest.raises(md.InputError, match="has 'closed'"):
        md.Data(SMALL.assign(units=["-", "closed", "-"]), quantity="units.fillna(0)")


def test_a_caret_is_never_taken_for_a_power_or_anything_else():
    table = markets.products().assign(count=3)
    for arguments in ({"size": "10^6"}, {"size": "count * (10^3)"}):
        with pytest.raises(md.InputError, match=r"write \*\*"):
            md.Data(table, **arguments)
    for term in ("I(count^2)", "I(x / (10^2))"):
        with pytest.raises(md.InputError, match=r"write \*\*"):
            markets.model(table, linear=f"prices + {term}")


def test_a_point_that_may_separate_thousands_is_refused():
    with pytest.raises(md.InputError, match="more than one number"):
        md.Data(markets.products(), size="5.000")


def test_a_first_row_of_words_is_kept_if_its_market_recurs():
    table = markets.products(markets=2).assign(market_ids=lambda t: t.market_ids.map("m{}".format))
    agents = pd.DataFrame({"market_ids": ["m0", "m0", "m1", "m1"], "kids": ["3+", "0", "1", "2"]})
    assert len(md.Data(table, agents=agents).agents.table) == 4
