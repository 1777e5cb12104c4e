"""Files of earlier releases. If one fails, record the change in results/storage/changes.py: never rewrite a file."""

import dataclasses
import json
import runpy
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path

import markets
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mpecdemand as md
from mpecdemand.results.outcome import Outcome
from mpecdemand.results.storage.changes import NewerFileError
from mpecdemand.results.storage.classes import MODULE_OF, lineage, restore, saved_fields, state_of
from mpecdemand.results.storage.table import SAVED

SAVED_FILES = Path(__file__).parents[1] / "saved"
SCRIPT = runpy.run_path(str(SAVED_FILES / "v1" / "write.py"))
FILES = {name: SAVED_FILES / "v1" / name for name in SCRIPT["cases"]()}
FILES["count_gmm"] = SAVED_FILES / "v1_counts" / "count_gmm"
pytestmark = pytest.mark.filterwarnings("ignore::mpecdemand.errors.ResultWarning")


@cache
def saved(name):
    return md.load(FILES[name].with_suffix(".mpec"))


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_the_answers_that_it_gave_when_written(name, tmp_path):
    expected = json.loads(FILES[name].with_suffix(".json").read_text())
    saved(name).save(tmp_path / "again.mpec")
    for result in (saved(name), md.load(tmp_path / "again.mpec")):
        assert "Cite: " in str(result)
        found = SCRIPT["answers"](result)
        assert found.keys() == expected.keys()
        for question, answer in expected.items():
            assert found[question]["labels"] == answer["labels"]
            assert_allclose(found[question]["values"], answer["values"], rtol=1e-8, atol=1e-12, err_msg=question)


def test_every_class_of_result_has_a_file():
    def family(kind):
        return {member for child in kind.__subclasses__() for member in {child} | family(child)}

    for name in md.__all__:
        getattr(md, name)
    ours = {kind for kind in family(Outcome) if kind.__module__.startswith("mpecdemand.")}
    assert ours <= {type(saved(name)) for name in FILES}


def test_an_old_model_has_every_attribute_of_a_new_one():
    old, new = saved("mpec").model, markets.model(markets.products())
    for before, now in (old, new), (old.data, new.data):
        stored = [name for name in vars(now) if not isinstance(getattr(type(now), name, None), cached_property)]
        assert [name for name in stored if not hasattr(before, name)] == []


def test_the_table_lists_each_class_once_with_the_fields_that_it_has():
    assert len(MODULE_OF) == len(SAVED)
    for name, module in MODULE_OF.items():
        kind = getattr(import_module(module), name)
        assert kind.__module__ == module
        if kind not in (md.Model, md.Data):
            declared = [field.name for field in dataclasses.fields(kind) if field.metadata.get("saved", True)]
            assert sorted(saved_fields(kind)) == sorted(declared), name


def test_every_public_dataclass_is_in_the_table():
    public = [getattr(module, name) for module in (md, import_module("mpecdemand.designs")) for name in module.__all__]
    assert {kind.__name__ for kind in public if dataclasses.is_dataclass(kind)} <= set(MODULE_OF)


@pytest.mark.parametrize("change", [lambda fields: fields.update(nests_of=None), lambda fields: fields.pop("nest_of")])
def test_a_model_with_other_attributes_does_not_load_silently(change):
    fields = state_of(saved("mpec").model)
    change(fields)
    with pytest.raises((NewerFileError, ValueError), match=r"nests?_of"):
        restore(lineage(md.Model), fields)


@pytest.mark.parametrize("name", ["mpec", "ezmpec", "bounds", "bounds_probit", "cleer", "micro_gmm", "count_gmm"])
def test_each_estimators_counterfactuals_follow_from_its_fitted_shares(name):
    result = saved(name)
    assert_allclose(result.shares(), result.products.fitted_share, rtol=1e-6)
    column, data = SCRIPT["attribute"](result), result.model.data
    values, row = result.model.input_data.products[column], data.products.index[0]
    up, down = (
        np.log(result.shares(characteristics={column: values * np.exp(step * (values.index == row))})[row])
        for step in (1e-5, -1e-5)
    )
    assert result.own_elasticities(column)[row] == pytest.approx((up - down) / 2e-5, rel=1e-6)
    if name != "ezmpec":
        interval = result.bootstrap(lambda r: r.own_elasticities(column)[row], draws=10, jobs=1).iloc[0]
        assert -np.inf < interval.lower < interval.upper < np.inf


def test_a_saved_set_still_bounds_elasticities():
    result = saved("unknown_market_size")
    own = result.elasticities(result.model.data.markets[0], products=[0]).iloc[0]
    assert own.lower <= own.range_lower <= own.range_upper <= own.upper


def test_a_set_that_was_saved_with_no_solves_keeps_its_verdict_and_says_why():
    assert saved("unknown_market_size").converged
    assert "no confirmation by a solver" in str(saved("unknown_market_size"))
