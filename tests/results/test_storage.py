import builtins
import datetime as dt
import decimal
import io
import json
import os
import pickle
import subprocess
import sys
import uuid
import zipfile
from dataclasses import dataclass, fields, replace
from fractions import Fraction

import markets
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse

import mpecdemand as md
from mpecdemand.errors import ResultWarning
from mpecdemand.results.storage import changes
from mpecdemand.results.storage.formulas import is_plain


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Annotated(md.Result):
    extra: object = None


def annotated(result, extra):
    return Annotated(extra=extra, **{field.name: getattr(result, field.name) for field in fields(result)})


@pytest.fixture(scope="module")
def logit():
    return md.fit(markets.model(markets.products(markets=8), instruments="z0 + z1"))


@pytest.fixture(scope="module")
def rich():
    table = markets.products(markets=40, sigma=0.8, consumers=150)
    table["brand"] = table.product_ids.map(dict(enumerate("aabbcc")))
    model = markets.model(
        table.set_axis([f"row {k}" for k in table.index]),
        markets.agents(markets=40, each=3),
        linear="center(x) + log(prices) + C(brand):I(x**3)",
        absorb="product_ids",
        random="0 + x",
        interactions="x:scale(income)",
        nests="nest",
        clusters="market_ids",
        integration=md.Quadrature(3),
        fixed={"rho": 0.2, "sigma[x]": 0.8},
    )
    return md.fit(model, md.MPEC(zeros="drop"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.mpec"


def reopened(result, path, **options):
    result.save(path)
    return md.load(path, **options)


def edit(path, member, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members[member])
    change(document)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {member: json.dumps(document)}).items():
            archive.writestr(name, content)


def edit_result(path, change):
    edit(path, "result.json", lambda document: change(document["objects"][-1]))


@pytest.mark.filterwarnings("ignore::mpecdemand.errors.ResultWarning")
def test_a_loaded_result_gives_the_same_answers(rich, path):
    assert rich.converged
    assert len(rich.model.data) < len(rich.model.input_data)
    loaded = reopened(rich, path)
    assert str(loaded) == str(rich)
    assert "Dubé, Fox and Su" in loaded.citation
    assert vars(loaded.model).keys() >= vars(rich.model).keys() - {"instrument_basis"}
    assert_frame_equal(loaded.model.input_data.products, rich.model.input_data.products, check_exact=True)
    x = rich.model.input_data.products.x
    for answer in (
        lambda r: r.tidy(),
        lambda r: r.products,
        lambda r: r.optima,
        lambda r: r.elasticities(3),
        lambda r: r.diversion_ratios(3, wrt="x"),
        lambda r: r.shares(characteristics={"x": x + 1, "brand": "b"}).to_frame(),
        lambda r: r.merger({1: 0}, strict=False),
        lambda r: r.bootstrap(lambda r: r.mean_own_elasticity(), draws=3),
        lambda r: r.solution.constraints("shares"),
    ):
        assert_frame_equal(answer(loaded), answer(rich), rtol=1e-12, atol=0)


def test_a_loaded_result_saves_pickles_and_fits_again(rich, path):
    loaded = reopened(rich, path)
    first = path.read_bytes()
    loaded.save(path)
    assert md.load(path).mean_own_elasticity() == pytest.approx(rich.mean_own_elasticity())
    assert pickle.loads(pickle.dumps(loaded)).mean_own_elasticity() == pytest.approx(rich.mean_own_elasticity())
    assert_series_equal(md.fit(loaded.model).params, rich.params, rtol=1e-5)
    people = rich.model.input_data.agents.table.head(5)
    assert loaded.model.tastes.demographics.evaluate(people) == pytest.approx(rich.model.tastes.demographics.values[:5])
    rich.save(path)
    assert path.read_bytes() == first


def test_a_new_process_finds_labels_errors_and_elasticities_intact(logit, path):
    logit.save(path)
    script = (
        "import sys, mpecdemand as md; r = md.load(sys.argv[1]); "
        "print(r.std_errors.to_json(), r.elasticities(2).to_json(), r.products.to_json(), 'casadi' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=True).stdout
    assert (
        printed == f"{logit.std_errors.to_json()} {logit.elasticities(2).to_json()} {logit.products.to_json()} False\n"
    )


DAYS = pd.date_range("2021-03-27", periods=8)
IDS = {
    "text": [f"00{k}" for k in range(8)],
    "objects": np.array([1, "1a", 2.5, "é", dt.date(2020, 1, 1), decimal.Decimal("1.10"), -4, 10**30], object),
    "floats": np.arange(8) / 10,
    "days": DAYS,
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "dates": DAYS.date,
    "periods": pd.period_range("2020Q1", periods=8, freq="Q"),
    "durations": pd.to_timedelta(np.arange(8), unit="h"),
    "intervals": pd.interval_range(0, 8),
    "categories": pd.Categorical(list("hgfedcba"), list("zhgfedcba"), ordered=True),
    "nullable": pd.array(range(8), "Int32"),
    "arrow text": pd.array(list("abcdefgh"), "utf8[pyarrow]"),
    "arrow": pd.array(range(8), "int64[pyarrow]"),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_keep_their_type(kind, path):
    table = markets.products(markets=8)
    table = table.assign(week=pd.Series(IDS[kind]).iloc[table.market_ids].array, store=7)
    data = md.Data(table.set_index(["market_ids", "product_ids"], drop=False), market=["store", "week"])
    result = md.fit(md.Model(data, linear="prices", instruments="z0"))
    loaded = reopened(result, path)
    assert_frame_equal(loaded.model.data.products, data.products, check_exact=True)
    assert_series_equal(loaded.aggregate_elasticities(), result.aggregate_elasticities())
    assert_frame_equal(loaded.elasticities((7, IDS[kind][3])), result.elasticities((7, IDS[kind][3])))


def test_unused_columns_of_any_kind_survive(logit, path):
    table = pd.DataFrame(
        {
            "gaps": pd.array(["a", None, "c"], "string"),
            "inferred": ["a", None, "c"],
            "plain": pd.Series(["a", "b", "a"], dtype=object),
            "flags": pd.array([True, None, False], "boolean"),
            "mixed": [None, np.inf, pd.NA],
            "nested": [[1, 2], (3, {"k": -np.inf}), {4}],
            "times": [dt.time(3, 4), dt.timedelta(1, 2, 3), dt.datetime(2020, 1, 2, 3, tzinfo=dt.UTC)],
            "when": pd.to_datetime(["2020-01-01", None, "2021-06-01"], utc=True),
            "raw": [b"\xff", uuid.UUID(int=5), np.datetime64("2020-01-01")],
            "small": np.float32([1.5, np.nan, -0.1]),
            7: [1, 2, 3],
        },
    ).set_axis(["x", "x", "y"])
    assert_frame_equal(reopened(annotated(logit, table), path).extra, table, check_exact=True)
    assert_frame_equal(reopened(annotated(logit, table[[]]), path).extra, table[[]])
    assert_frame_equal(reopened(annotated(logit, table[:0]), path).extra, table[:0])
    with pytest.warns(ResultWarning, match="Fraction .* saved as text"):
        assert reopened(annotated(logit, pd.Series([Fraction(1, 3), 2])), path).extra.tolist() == ["1/3", 2]


def test_a_users_class_of_results_keeps_its_fields(logit, path):
    loaded = reopened(annotated(logit, {("a", 1): sparse.eye_array(3), "rule": md.Sobol(8, seed=2)}), path)
    assert type(loaded) is Annotated
    assert loaded.extra["rule"] == md.Sobol(8, seed=2)
    assert (loaded.extra["a", 1].toarray() == np.eye(3)).all()
    assert not loaded._beta.flags.writeable


def test_a_users_class_that_is_not_at_hand_opens_as_its_base_and_imports_nothing(logit, path, monkeypatch):
    (path.parent / "their_estimator.py").write_text("class Annotated: ...")
    monkeypatch.syspath_prepend(path.parent)
    annotated(logit, 3).save(path)
    edit_result(path, lambda node: node["class"][0].__setitem__(0, "their_estimator"))
    with pytest.warns(ResultWarning, match="opens as a Result"):
        assert_frame_equal(md.load(path).tidy(), logit.tidy())
    assert "their_estimator" not in sys.modules


def test_old_files_survive_moved_and_renamed_classes_and_new_and_renamed_fields(logit, path, monkeypatch):
    def age(node):
        node["class"] = [["mpecdemand.long.gone", "Estimates"]]
        node["fields"]["criterion"] = node["fields"].pop("objective")
        del node["fields"]["link"], node["fields"]["_optima"]

    logit.save(path)
    edit_result(path, age)
    monkeypatch.setitem(changes.RENAMED, "Estimates", "Result")
    monkeypatch.setitem(changes.UPGRADES, "Outcome", lambda saved: saved.update(objective=saved.pop("criterion")))
    loaded = md.load(path)
    assert (type(loaded), str(loaded), loaded.link, loaded.optima.empty) == (md.Result, str(logit), "logit", True)


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("format.json", lambda header: header.update(version=2, release="9.0"), "9.0, and uses version 2"),
        ("result.json", lambda d: d["objects"][-1]["fields"].update(income_effects=True), "'income_effects' of Result"),
        ("result.json", lambda d: d["objects"][-1].update({"class": [["mpecdemand.new", "Novel"]]}), "class Novel"),
        ("result.json", lambda d: d["objects"][-1]["fields"].update(notes={"kind": "tensor"}), "kind 'tensor'"),
    ],
)
def test_a_newer_file_asks_for_an_upgrade(logit, path, member, change, message):
    logit.save(path)
    edit(path, member, change)
    with pytest.raises(md.InputError, match=f"{message}.*Upgrade"):
        md.load(path)


def test_a_models_arguments_can_grow(logit, path):
    model = logit.model.starting_at(None)
    model.arguments = {name: value for name, value in model.arguments.items() if name != "correlated"}
    assert reopened(replace(logit, model=model), path).model.arguments == logit.model.arguments
    model.arguments["supply"] = None
    with pytest.raises(md.InputError, match=r"argument 'supply' of Model.*Upgrade"):
        reopened(replace(logit, model=model), path)


def test_damage_is_refused_and_never_misread(logit, path):
    logit.save(path)
    whole, generator, refusals = path.read_bytes(), np.random.default_rng(0), []
    for place in generator.integers(len(whole), size=60):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << generator.integers(8)]) + whole[place + 1 :])
        try:
            loaded = md.load(path)
        except md.InputError as error:
            refusals.append(str(error))
        else:  # The bit was one that zip does not use.
            assert str(loaded) == str(logit)
            assert_frame_equal(loaded.model.data.products, logit.model.data.products, check_exact=True)
    assert len(refusals) > 30
    assert all("damaged" in message for message in refusals)


def test_other_files_are_refused(logit, path):
    logit.save(path)
    whole, other = path.read_bytes(), io.BytesIO()
    np.savez(other, x=[1])
    for content in (b"", whole[:-30], whole[: len(whole) // 2], b"a,b\n1,2\n", pickle.dumps([1]), other.getvalue()):
        path.write_bytes(content)
        with pytest.raises(md.InputError, match=r"result\.mpec' is damaged, or is not a saved result"):
            md.load(path)
    logit.save(path)
    edit_result(path, lambda node: node["fields"].pop("_beta"))
    with pytest.raises(md.InputError, match=r"damaged.*lacks its field '_beta'"):
        md.load(path)
    for absent in (path.parent / "absent.mpec", path.parent):
        with pytest.raises(md.InputError, match="Cannot open"):
            md.load(absent)
    with pytest.raises(md.InputError, match="Give a path"):
        md.load(3)


def test_a_failed_save_leaves_the_old_file_and_no_litter(logit, path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    logit.save(path)
    before = path.read_bytes()
    with pytest.raises(md.InputError, match=r"Annotated\.extra, which holds a function"):
        annotated(logit, [disk_full]).save(path)
    with pytest.raises(md.InputError, match=r"Cannot save .* No such file or directory"):
        logit.save(path.parent / "absent" / "result.mpec")
    with pytest.raises(md.InputError, match="not a regular file"):
        logit.save(path.parent)
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(md.InputError, match="No space left"):
        replace(logit, objective=1.0).save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="links and modes are POSIX's")
def test_saving_again_keeps_links_and_permissions(logit, path):
    logit.save(path)
    path.chmod(0o600)
    (link := path.with_name("latest.mpec")).symlink_to(path)
    replace(logit, objective=1.0).save(link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777, md.load(path).objective) == (True, 0o600, 1.0)


def test_loading_evaluates_no_formula(rich, path, monkeypatch):
    reopened(rich, path)
    evaluated, real = [], builtins.eval
    monkeypatch.setattr(builtins, "eval", lambda code, *scopes: evaluated.append(code) or real(code, *scopes))
    loaded = md.load(path)
    assert str(loaded)
    assert loaded.products.delta.notna().any()
    assert not evaluated
    loaded.elasticities(3)
    assert evaluated


def test_unusual_python_in_a_formula_needs_trust(path):
    model = markets.model(markets.products(markets=8), linear="I(prices.to_numpy() ** 2)", instruments="z0")
    result = md.fit(model)
    with pytest.raises(md.InputError, match=r"to_numpy.*trusted=True"):
        reopened(result, path)
    assert_frame_equal(md.load(path, trusted=True).elasticities(0), result.elasticities(0))


def test_which_formulas_are_plain():
    columns = ["x", "unit price", "open"]
    plain = ["log(`unit price`)", "I(-x**2 / open > 1)", "np.where(x > 0, np.sqrt(x), np.pi)", "I(x - x.mean())"]
    plain += ["C(x, contr.treatment(base='a'), levels=['a', 'b'])", "bs(x, df=4)", "x.isin([1, 2]).astype(float)"]
    other = ["print(x)", "open(x)", "np.load(x)", "x.to_csv()", "x.values", "I(lambda: x)", "I([k for k in x])"]
    other += ["I(x[0])", "I(y)", "C(x, print)", "np.random.normal()"]
    assert [code for code in plain + other if is_plain(code, columns)] == plain
