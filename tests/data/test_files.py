"""Files as people save them give the clean table, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow.parquet
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import mpecdemand as md
from mpecdemand.data.files import limits
from mpecdemand.data.files.numerals import numeral

CLEAN = pd.DataFrame(
    {
        "market_ids": ["007", "007", "07", "07", "7", "7"],
        "product_ids": ["Café Noir", "Müsli; fine, dry"] * 3,
        "quantity": [1250, 0, 31, 2400, 7, 18],
        "size": [25000] * 6,
        "prices": [1.5, 2.25, 1.125, 1999.99, 0.5, 3.0],
        "cost": [-0.25, 1.0, 0.75, -1200.5, 2.0, 0.001],
    }
)
CSV = CLEAN.to_csv(index=False, lineterminator="\n")
SMALL = "market_ids,product_ids,quantity,size,prices\n"


def read(source, **arguments):
    return md.Data(source, **{"quantity": "quantity", "size": "size"} | arguments)


def assert_clean(source):
    assert read(source).spelt_as(["cost"]).products[list(CLEAN)].to_dict("list") == CLEAN.to_dict("list")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="sales.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def separated(separator, decimal="."):
    return CLEAN.to_csv(index=False, sep=separator, decimal=decimal, lineterminator="\n")


def with_thousands(marks):
    swap = str.maketrans(",.", marks)
    written = {name: [f"{value:,}".translate(swap) for value in CLEAN[name]] for name in list(CLEAN)[2:]}
    return CLEAN.assign(**written).to_csv(index=False, sep=";")


TEXTS = {
    "plain": CSV,
    "tabs": separated("\t"),
    "semicolons": separated(";"),
    "bars": separated("|"),
    "spaces": separated(" "),
    "decimal comma": separated(";", ","),
    "quoted decimal comma": separated(",", ","),
    "thousands commas": with_thousands(",."),
    "thousands points": with_thousands(".,"),
    "thousands spaces": with_thousands("\N{NARROW NO-BREAK SPACE},"),
    "declared separator": "sep=;\n" + separated(";"),
    "windows line ends": CSV.replace("\n", "\r\n"),
    "old mac line ends": CSV.replace("\n", "\r"),
    "no last line end": CSV.rstrip(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": separated("\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "title": "Weekly sales, 2019\nSource: scanner data\n\n" + CSV,
    "padded title": "Weekly sales,,,,,\n,,,,,\n" + CSV,
    "blank rows": CSV.replace("\n", "\n\n") + ",,,,,\n",
    "trailing separators": CSV.replace("\n", ",\n"),
    "stray spaces": separated("|").replace("|", " | "),
    "names in other cases": CSV.replace(",".join(CLEAN), "Market IDs, PRODUCT_IDS ,Quantity,Size,Prices ,COST"),
    "an index column": CLEAN.to_csv(),
    "typographic signs": CSV.replace("-", "\N{MINUS SIGN}").replace("é N", "e\u0301\xa0N", 1),
    "currency": CLEAN.assign(prices=[f"${price}" for price in CLEAN.prices]).to_csv(index=False),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("variant", TEXTS)
def test_text_gives_the_clean_table(saved, variant):
    assert_clean(saved(TEXTS[variant]))


WRITERS = {
    "excel": lambda path: CLEAN.to_excel(path, index=False, engine="openpyxl"),
    "excel off the corner": lambda path: CLEAN.to_excel(path, index=False, startrow=3, startcol=2, engine="openpyxl"),
    "excel with numbers as text": lambda path: CLEAN.astype(str).to_excel(path, index=False, engine="openpyxl"),
    "stata 114": lambda path: CLEAN.to_stata(path, write_index=False, version=114),
    "stata 118": lambda path: CLEAN.to_stata(path, write_index=False, version=118),
    "stata with labels": lambda path: CLEAN.astype({"product_ids": "category"}).to_stata(path, version=118),
    "parquet": CLEAN.to_parquet,
    "parquet with an index": CLEAN.set_index(["market_ids", "product_ids"]).to_parquet,
    "feather": CLEAN.to_feather,
    "zip": lambda path: CLEAN.to_csv(path, index=False, compression="zip"),
}


@pytest.mark.parametrize("variant", WRITERS)
def test_other_formats_are_known_by_their_content(tmp_path, variant):
    with (tmp_path / "sales.dat").open("wb") as stream:
        WRITERS[variant](stream)
    assert_clean(tmp_path / "sales.dat")


@pytest.mark.parametrize("variant", ["excel", "stata 118", "parquet", "zip"])
def test_a_file_that_was_cut_short_is_refused(tmp_path, variant):
    path = tmp_path / "sales.dat"
    with path.open("wb") as stream:
        WRITERS[variant](stream)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(md.InputError, match="damaged"):
        read(path)


def test_frames_of_other_libraries():
    columns = CLEAN.to_dict("list")
    for frame in pl.DataFrame(columns), pl.LazyFrame(columns), pl.DataFrame(columns).to_arrow(), columns:
        assert_clean(frame)
    assert_clean(CLEAN.to_records(index=False))


def test_tabs_under_a_csv_name_with_markets_in_two_columns(saved):
    text = "store\tweek\tbrand\tsales_\tcount\n2\t1\t1\t16\t1400\n2\t2\t1\t12\t1200\n5\t1\t1\t3\t600\n5\t1\t2\t6\t600\n"
    data = md.Data(saved(text), market=["store", "week"], product="brand", quantity="sales_", size="count")
    assert data.markets.tolist() == [(2, 1), (2, 2), (5, 1)]
    assert data.shares("").inside.tolist() == [16 / 1400, 0.01, 0.005, 0.01]


@pytest.mark.parametrize(
    "ids",
    [["1.1", "1.10"], ["01", "1"], ["NA", "EU"], ["1e3", "1000"], ["12345678901234567890", "12345678901234567891"]],
)
@pytest.mark.filterwarnings("ignore:.*counts as a label")
def test_ids_that_look_like_numbers_stay_apart(saved, ids):
    assert read(saved(SMALL + "".join(f"{one},a,1,9,1.5\n" for one in ids))).markets.tolist() == ids


@pytest.mark.parametrize("decimal", ".,")
def test_numbers_are_read_to_the_last_digit(saved, decimal):
    values = np.random.default_rng(0).uniform(size=200) * 10.0 ** -np.arange(0, 25, 0.125)
    written = [np.format_float_positional(value).replace(".", decimal) for value in values]
    text = "market_ids;shares\n" + "".join(f"{market};{share}\n" for market, share in enumerate(written))
    assert md.Data(saved(text)).shares("").inside.tolist() == values.tolist()


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.decimals(-(10**10), 10**10, places=3), st.sampled_from([",.", ".,", " ,", "'."]), st.booleans())
def test_a_written_number_reads_back(value, marks, grouped):
    text = format(value, ",f" if grouped else "f").translate(str.maketrans(",.", marks))
    found = numeral(text)
    assert float(found.under(marks[1])) == float(value)
    assert found.mark in (None, marks[1])


def test_an_ambiguous_decimal_mark_is_asked_for(saved):
    path = saved("market_ids;quantity;size\n1;1.250;9000\n2;17;9000\n")
    with pytest.raises(md.InputError, match=r"'1.250', which is 1.250 .* and 1250 .*decimal="):
        read(path)
    assert read(md.File(path, decimal=",")).sales.amounts.tolist() == [1250, 17]
    assert read(md.File(path, decimal=".")).sales.amounts.tolist() == [1.25, 17]


def test_percent_signs_divide_by_a_hundred(saved):
    assert md.Data(saved("market_ids,shares\n1,12.5%\n1,3%\n")).shares("").inside.tolist() == [0.125, 0.03]


def test_a_guessed_code_page_is_announced(saved, recwarn):
    path = saved(CSV.encode("cp1252"))
    assert_clean(md.File(path, encoding="cp1252"))
    assert not recwarn
    with pytest.warns(UserWarning, match="read as cp1252.*Café"):
        assert_clean(path)
    russian = saved((SMALL + "1,Молоко пастеризованное,1,9,1.5\n1,Хлеб пшеничный,1,9,1.5\n").encode("cp1251"))
    with pytest.warns(UserWarning, match="cp1251"):
        assert read(russian).products.product_ids[0] == "Молоко пастеризованное"


def test_labels_that_nearly_agree_are_pointed_out(saved):
    with pytest.warns(UserWarning, match="'Cola' and 'cola'"):
        read(saved(SMALL + "1,Cola,1,9,1.5\n2,cola,1,9,1.5\n"))


GOOD = "1,a,1,9,1.5\n1,b,2,9,1.5\n2,a,3,9,2.5\n"
REFUSALS = {
    "empty": ("", "is empty"),
    "header only": (SMALL, "no rows"),
    "short row": (SMALL + GOOD + "2,b,9,1.5\n", "Line 5 has 4 fields"),
    "long row": (SMALL + GOOD + "2,b,1,9,1,5\n", "Line 5 has"),
    "long row far down": (SMALL + "".join(f"{i},a,1,9,1.5\n" for i in range(300)) + "0,b,1,9,1,5\n", "Line 302 has 6"),
    "unquoted decimal commas": (SMALL + GOOD.replace(".", ","), "Line 2 has"),
    "open quote": (SMALL + GOOD + '2,"b,1,9,1.5\n3,a,1,9,1.5\n', "quote"),
    "quotes that swallow a row": (SMALL + GOOD + '2,"b,1,9,1.5\n3,a",1,9,1.5\n', "quote on line 5"),
    "footnote": (SMALL + GOOD + "Source: scanner\n", "Line 5 has 1 field"),
    "totals": (SMALL + GOOD + "Total,all,6,27,5.5\n", "totals .* line 5"),
    "second header": (SMALL + GOOD + SMALL + "3,a,1,9,1.5\n", "line 5"),
    "repeated name": (SMALL.replace("prices", "size") + GOOD, "several columns named size"),
    "names alike": (SMALL.replace("size,prices", "Size,SIZE") + GOOD, "could mean"),
    "word among numbers": ("Title\n\n" + SMALL + GOOD + "2,b,few,9,1.5\n", "'few'.*line 7"),
    "empty cell": (SMALL + GOOD + "\n2,b,,9,1.5\n", "'quantity'.*missing.*line 6"),
    "both decimal marks": (SMALL + GOOD + '2,b,1,9,"1,5"\n', "'prices'.*1,5"),
    "two currencies": (SMALL + "1,a,1,9,$1.5\n1,b,1,9,€2.5\n", "'prices'.*must hold numbers"),
    "two encodings": (CSV.encode() + "9,Café,1,9,1.5,1\n".encode("cp1252"), "mixes encodings"),
    "no header": (GOOD, "Add a row of column names"),
    "json": (CLEAN.to_json(), "JSON"),
    "web page": (CLEAN.to_html(), "HTML"),
    "picture": (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "not text"),
    "units": (SMALL + "week,,packs,people,USD\n" + GOOD, "row of units.*'packs' in 'quantity'.*line 2"),
    "products across": ("market_ids,size,cola,lime\n1,9,1,2\n2,9,3,4\n", "products lie across the columns"),
    "markets across": ("product_ids,2019,2020\ncola,1,2\nlime,3,4\n", "markets lie across the columns"),
    "two rows of names": (",a,a,b,b\nmarket_ids,quantity,prices,quantity,prices\n1,2,3,4,5\n", "across the columns"),
    "no header, no repeats": ("1,a,2,9,1.5\n1,b,2,9,1.5\n", r"look like data.*names=\["),
    "R workspace": (gzip.compress(b"RDX3\nX\n\0\0\0\3" + bytes(99)), r"load\('.*sales.csv'\); write.csv"),
    "R object": (lzma.compress(b"X\n\0\0\0\2" + bytes(99)), r"write.csv\(readRDS\('.*sales.csv'\)"),
    "old excel": (b"\xd0\xcf\x11\xe0" + bytes(600), "damaged.*Save it as .xlsx"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_faulty_file_is_refused_with_its_cause(saved, case):
    content, message = REFUSALS[case]
    with pytest.raises(md.InputError, match=message):
        read(saved(content))


def test_a_wrong_path_gets_a_suggestion(saved):
    path = saved(CSV)
    with pytest.raises(md.InputError, match=r"no such file. Did you mean 'sales.csv'"):
        read(path.with_name("sale.csv"))
    with pytest.raises(md.InputError, match="folder"):
        read(path.parent)


def test_options_settle_the_layout(saved):
    assert_clean(md.File(saved(",".join(CLEAN) + "\n" + separated("~")), separator="~", header=2))
    for options in {"decimal": ";"}, {"separator": "ab"}, {"header": 0}, {"sheet": "one"}, {"encoding": "klingon"}:
        with pytest.raises(md.InputError, match=next(iter(options))):
            read(md.File(saved(CSV), **options))


def test_the_sheet_is_found_or_asked_for(tmp_path):
    path = tmp_path / "sales.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Scanner data"], "By": ["store"]}).to_excel(book, sheet_name="About", index=False)
        CLEAN.to_excel(book, sheet_name="2019", index=False)
    assert_clean(path)
    with pd.ExcelWriter(path, mode="a") as book:
        CLEAN.head(2).to_excel(book, sheet_name="2020", index=False)
    with pytest.raises(md.InputError, match="sheets 2019, 2020"):
        read(path)
    assert len(read(md.File(path, sheet="2020"))) == 2
    with pytest.raises(md.InputError, match="Did you mean 'About'"):
        read(md.File(path, sheet="abut"))


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1+1", None])
def test_a_cell_without_a_value_is_named(tmp_path, cell):
    CLEAN.to_excel(tmp_path / "sales.xlsx", index=False)
    book = openpyxl.load_workbook(tmp_path / "sales.xlsx")
    book.active["C4"] = cell
    book.save(tmp_path / "sales.xlsx")
    with pytest.raises(md.InputError, match=r"'quantity'.*missing.*row 4 of the file"):
        read(tmp_path / "sales.xlsx")


def test_a_sheet_that_understates_its_extent_is_read_whole(tmp_path):
    CLEAN.to_excel(tmp_path / "true.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "true.xlsx") as true, zipfile.ZipFile(tmp_path / "false.xlsx", "w") as false:
        assert b"A1:F7" in true.read("xl/worksheets/sheet1.xml")
        for name in true.namelist():
            false.writestr(name, true.read(name).replace(b"A1:F7", b"A1:F3"))
    assert_clean(tmp_path / "false.xlsx")


def test_dates_in_a_workbook_match_dates_in_text(tmp_path, saved):
    CLEAN.assign(market_ids=pd.to_datetime(["2020-01-03", "2020-01-10", "2020-02-01"]).repeat(2)).to_excel(
        tmp_path / "sales.xlsx"
    )
    agents = saved("market_ids,income\n2020-02-01,3\n2020-01-03,1\n2020-01-10,2\n")
    assert read(tmp_path / "sales.xlsx", agents=agents).agents.market_of.tolist() == [2, 0, 1]


def test_stata_bytes_do_not_overflow(tmp_path):
    CLEAN.assign(x=np.arange(95, 101, dtype=np.int8)).to_stata(tmp_path / "sales.dta", version=118)
    model = md.Model(read(tmp_path / "sales.dta"), linear="0 + I(x**2)")
    assert model.linear.values[:, 0].tolist() == [x**2 for x in range(95, 101)]


@pytest.mark.parametrize(("variant", "module"), [("excel", "openpyxl"), ("parquet", "pyarrow")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, variant, module):
    with (tmp_path / "sales").open("wb") as stream:
        WRITERS[variant](stream)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(md.InputError, match=f"pip install {module}"):
        read(tmp_path / "sales")


@pytest.mark.skipif(sys.platform == "win32", reason="The file must be sparse.")
def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as stream:
        stream.truncate(limits.MOST_BYTES + 1)
    with pytest.raises(md.InputError, match="4,000,000,000 bytes"):
        read(tmp_path / "huge.csv")


def test_limits_count_what_is_unpacked(saved, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 10_000)
    with pytest.raises(md.InputError, match="limit of 10,000 bytes"):
        read(saved(gzip.compress(CSV.encode() * 1000)))


@pytest.mark.parametrize("variant", ["excel", "stata 118", "parquet", "feather", "zip"])
def test_too_many_rows_are_refused(tmp_path, monkeypatch, variant):
    with (tmp_path / "sales").open("wb") as stream:
        WRITERS[variant](stream)
    monkeypatch.setattr(limits, "MOST_ROWS", 5)
    with pytest.raises(md.InputError, match="limits are 5 rows"):
        read(tmp_path / "sales")


def test_too_many_columns_are_refused(saved):
    with pytest.raises(md.InputError, match="50,000 columns"):
        read(saved("x," * 60_000))


@pytest.mark.parametrize("ending", ["xls", "ods"])
def test_other_workbooks(saved, ending):
    """Each holds a sheet of notes, then `CLEAN` and a column of dates from cell B4."""
    path = Path(__file__).parents[1] / "files" / f"sales.{ending}"
    assert_clean(path)
    assert read(path, market="day").markets.tolist() == ["2020-01-03", "2020-01-10", "2020-01-17"]
    with pytest.raises(md.InputError, match="row 5 of the file"):
        read(path, quantity="cost")
    with pytest.raises(md.InputError, match="damaged"):
        read(saved(path.read_bytes()[:1500]))


def test_the_line_for_a_matlab_file_works(tmp_path):
    scipy.io.savemat(path := tmp_path / "sales.mat", {"market_ids": [[1], [2]], "shares": [[0.1], [0.2]], "other": 3})
    with pytest.raises(md.InputError, match=r"MATLAB.*writetable") as refusal:
        md.Data(path)
    line = re.search(r"pass (\{.*\})", str(refusal.value))[1].replace("NAME1", "market_ids").replace("NAME2", "shares")
    assert md.Data(eval(line)).sales.amounts.tolist() == [0.1, 0.2]


@pytest.mark.parametrize("form", [",", ";", " ", "xlsx"])
def test_names_for_a_table_with_no_header(tmp_path, form):
    path = tmp_path / "sales.xlsx"
    if form == "xlsx":
        CLEAN.to_excel(path, header=False, index=False, startrow=1, startcol=2)
    else:
        CLEAN.to_csv(path, header=False, index=False, sep=form)
    assert_clean(md.File(path, names=list(CLEAN)))
    for names in list(CLEAN)[:-1], [*CLEAN, "more"]:
        with pytest.raises(md.InputError, match=f"6 columns, and `names` has {len(names)}"):
            read(md.File(path, names=names))


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_the_remedy_for_a_row_of_units_works(tmp_path, form):
    table = pd.concat([pd.DataFrame({"quantity": ["packs"], "prices": "EUR"}), CLEAN.astype(object)])[list(CLEAN)]
    (table.to_csv if form == "csv" else table.to_excel)(path := tmp_path / f"sales.{form}", index=False)
    with pytest.raises(md.InputError, match=re.escape(f"File(..., header=2, names={list(CLEAN)})")):
        read(path)
    assert_clean(md.File(path, header=2, names=list(CLEAN)))
    with pytest.raises(md.InputError, match="row of units or names"):
        read(md.File(path, names=list(CLEAN)))


@pytest.mark.parametrize(
    ("role", "text", "message"),
    [
        ("agents", "market_ids,income\nid,USD\n007,1\n07,2\n7,3\n", "agents table starts with a row of units"),
        ("agents", "007,1.5\n07,2\n7,3\n", "agents table .* look like data"),
        ("consumers", "007,outside,1.5\n07,outside,2\n", "consumers table .* look like data"),
    ],
)
def test_people_in_a_table_of_the_wrong_shape(saved, role, text, message):
    with pytest.raises(md.InputError, match=message):
        read(CLEAN, **{role: saved(text)})


@pytest.mark.parametrize("header", ["cola,lime", "quantity_cola,quantity_lime", "quantity1,quantity2"])
def test_the_line_for_products_across_the_columns_works(saved, header):
    path = saved(f"market_ids,{header}\n1,5,2\n2,3,4\n")
    with pytest.raises(md.InputError, match="across the columns") as refusal:
        read(path, size=99)
    line = re.search("product: (.*), where", str(refusal.value))[1]
    table = eval(line, {"pandas": pd, "table": md.File(path).read()})
    assert read(table, size=99).shares("").outside.tolist() == [92 / 99, 92 / 99]
    assert table.product_ids.nunique() == 2


@pytest.mark.parametrize(
    ("variant", "owner", "function", "error"),
    [
        ("zip", pd, "read_csv", pd.errors.ParserError("Error tokenizing data. C error: out of memory")),
        ("zip", pd, "factorize", MemoryError()),
        ("parquet", pyarrow.parquet, "ParquetFile", pyarrow.ArrowMemoryError("malloc of size 8000000 failed")),
        ("excel", openpyxl, "load_workbook", OSError(12, "Cannot allocate memory")),
    ],
)
def test_too_little_memory_is_not_blamed_on_the_file(saved, monkeypatch, variant, owner, function, error):
    def fail(*_, **__):
        raise error

    WRITERS[variant](stream := io.BytesIO())
    monkeypatch.setattr(owner, function, fail)
    with pytest.raises(md.InputError, match="too little memory"):
        read(saved(stream.getvalue()))


def test_stata_text_in_another_encoding_is_announced_once(saved, recwarn):
    CLEAN.astype({"product_ids": "category"}).to_stata(stream := io.BytesIO(), version=118)
    data = read(saved(stream.getvalue().replace("Café".encode(), b"Caff\xe8").replace("Mü".encode(), b"Mu\xfc")))
    assert data.products.product_ids[0] == "Caffè Noir"
    assert ["latin-1" in str(warning.message) for warning in recwarn] == [True]
