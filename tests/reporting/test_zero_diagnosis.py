"""The diagnosis of zero sales, on tables small enough to count by eye."""

import numpy as np
import pandas as pd
import pytest

import mpecdemand as md


def table(sales):
    market, product = np.indices(np.shape(sales))
    ids = np.array(list("abcde"))[product.ravel()]
    return pd.DataFrame({"market_ids": market.ravel(), "product_ids": ids, "quantity": np.ravel(sales)})


SALES = table([[0, 120, 3, 1, 0], [0, 60, 10, 0, 2], [0, 0, 0, 0, 0], [0, 1000, 4, 0, 0]])


def test_zeros_are_counted_overall_by_product_and_by_market():
    found = md.diagnose_zeros(md.Data(SALES.sample(frac=1, random_state=0), quantity="quantity", size=5000))
    assert (found.rows, found.zeros, found.share) == (20, 12, 0.6)
    assert found.by_product.zeros.to_dict() == {"b": 1, "c": 1, "e": 3, "d": 3, "a": 4}
    assert list(found.by_product.index) == list("bceda")
    assert found.by_market.zero_share.to_dict() == {2: 1, 3: 0.6, 0: 0.4, 1: 0.4}
    assert found.top_fifth == pytest.approx(1180 / 1200)
    assert found.long_tail.rows.tolist() == [12, 1, 1, 2, 0, 2, 1, 1]
    assert found.long_tail.sales_share.iloc[-1] == pytest.approx(1000 / 1200)
    text = " ".join(repr(found).split())
    assert "12 of 20 rows (60.0%)" in text
    assert "on offer: a." in text
    assert "were open: 2." in text
    assert [bar.get_height() for bar in found.plot().axes[0].patches[:2]] == pytest.approx([60, 5])


def test_shares_without_sizes_or_product_ids():
    shares = SALES.assign(shares=SALES.quantity / 5000)[["market_ids", "shares"]]
    found = md.diagnose_zeros(md.Data(shares))
    assert (found.unit, found.by_product, found.long_tail.rows.sum()) == ("market share", None, 20)
    assert found.top_fifth == pytest.approx(1190 / 1200)
    assert any("size=" in note for note in found.notes)


def test_a_table_whose_zeros_were_left_out_is_suspected():
    found = md.diagnose_zeros(md.Data(SALES[SALES.quantity > 0], quantity="quantity", size=5000))
    assert found.zeros == 0
    assert "put back" in found.notes[0]


def test_a_frame_is_refused():
    with pytest.raises(md.InputError, match=r"Data\(table\)"):
        md.diagnose_zeros(SALES)
