"""The bound estimator's specification test: its statistic, its size and its power."""

import markets
import numpy as np
import pytest

import mpecdemand as md
from mpecdemand.instruments.model_cubes import model_cubes


def fit(seed, bend=0.0, consumers=10**7, bootstrap=2):
    """A bend puts the square of an instrument into xi."""
    table = markets.products(seed, markets=150, consumers=consumers)
    table["quantity"] = (table.quantity * np.exp(-bend * table.z0**2)).round()
    return md.fit(markets.model(table, instruments="z0"), md.Bounds(bootstrap=bootstrap), jobs=1)


@pytest.mark.parametrize("consumers", [40, 10**7])
def test_a_right_model_is_seldom_rejected(consumers):
    results = [fit(seed, consumers=consumers) for seed in range(15)]
    assert sum(result.rejected for result in results) <= 1


def test_a_wrong_model_is_rejected_in_words(tmp_path):
    result = fit(0, bend=0.3)
    assert result.rejected
    assert result.notes[0].startswith("The moments reject this model")
    result.save(tmp_path / "rejected.mpec")
    assert md.load(tmp_path / "rejected.mpec").specification_test == result.specification_test


def test_the_statistic_is_the_criterion_over_its_value_under_unit_noise():
    result = fit(0, bend=0.3)
    cubes = model_cubes(result.model)
    under_noise = cubes.weights @ cubes.counts / len(result.model.data) ** 2
    assert result.specification_test.statistic == pytest.approx(result.objective / under_noise, rel=1e-6)


def test_there_is_no_test_without_a_bootstrap():
    result = fit(0, bend=0.3, bootstrap=0)
    assert result.specification_test is None
    assert not result.rejected
