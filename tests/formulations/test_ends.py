"""The one projection, and what each estimator says of how its ends were found."""

from functools import partial

import casadi as ca
import markets
import numpy as np
import pytest

import mpecdemand as md
from mpecdemand.designs import OneTaste, Scanner
from mpecdemand.formulations.common.projection import Region, find_end, project
from mpecdemand.model.space import ParameterSpace
from mpecdemand.results.ends import Side

SEARCH = md.Search(md.Ipopt(), jobs=1)
ORIGIN = {"beta": np.zeros(3), "theta": np.empty(0)}


def region(constraint, reaches=(1, 100), **arguments):
    """Return the set in which a function of (Intercept, x, prices) is at most one."""
    model = markets.model(markets.products(), **arguments)
    space = ParameterSpace(model)

    def declare():
        program = md.Program("Set")
        program.parameters("theta", model.theta)
        program.constrain("set", constraint(program.parameters("beta", model.beta)), upper=1)
        return program

    return Region(space, declare, [{"beta": space.box("beta", np.zeros(3), reach)} for reach in reaches])


def test_an_ellipsoids_ends_are_its_closed_form_whichever_box_holds_them():
    root = np.random.default_rng(0).normal(size=(3, 3)) * [[0.1], [1], [5]]
    covariance = root @ root.T
    ellipsoid = region(lambda beta: ca.dot(beta, ca.DM(np.linalg.inv(covariance)) @ beta))
    names = ellipsoid.space.model.beta.names
    ends = project(SEARCH, ellipsoid, [(name, side) for name in names for side in Side], [ORIGIN], [ORIGIN])
    for (name, side), end in ends.items():
        assert (end.value, end.found) == (
            pytest.approx(side * np.sqrt(np.diag(covariance))[names.index(name)]),
            "attained",
        )


def test_each_way_that_an_end_is_found():
    cylinder = region(lambda beta: ca.sumsqr(beta[:2]), bounds={"x": (-0.5, None)})
    end = partial(find_end, SEARCH, cylinder, start=ORIGIN)
    assert (end("x", Side.LOWER).value, end("x", Side.LOWER).found) == (-0.5, "at a bound")
    assert (end("x", Side.UPPER).value, end("x", Side.UPPER).found) == (pytest.approx(1), "attained")
    far = end("prices", Side.UPPER)
    assert (far.value, far.found) == (np.inf, "search limit")
    assert far.reached == pytest.approx(100 * cylinder.space.scale("prices"))
    failed = find_end(md.Search(md.Ipopt(options={"max_iter": 1})), cylinder, "x", Side.UPPER, ORIGIN)
    assert (np.isnan(failed.value), failed.found) == (True, "failed")


def test_a_point_beyond_an_end_restarts_its_search():
    two_balls = region(lambda b: (ca.sumsqr(b[1:]) + b[0] ** 2) * (ca.sumsqr(b[1:]) + (b[0] - 6) ** 2), reaches=[100])
    key, other = ("Intercept", Side.UPPER), ORIGIN | {"beta": np.array([6.0, 0, 0])}
    near, far = (project(SEARCH, two_balls, [key], [ORIGIN], known)[key].value for known in ([ORIGIN], [other]))
    assert (near, far) == pytest.approx((3 - np.sqrt(8), 3 + np.sqrt(10)))


def test_ezmpec_proves_an_end_unbounded_and_keeps_the_record(tmp_path):
    result = md.fit(Scanner(markets=60, products=6).simulate(3).model, md.EZMPEC(), jobs=1)
    assert result.ends().found.tolist() == ["proved unbounded", "attained"]
    assert result.ends().value.tolist() == result.ranges().loc["prices"].tolist()
    assert "proved unbounded: prices range lower" in " ".join(str(result).split())
    assert [solve.program for solve in result.solves] == ["EZ-MPEC", "EZ-MPEC range"]
    result.save(tmp_path / "result.mpec")
    assert md.load(tmp_path / "result.mpec").ends().equals(result.ends())


@pytest.mark.parametrize("accelerate", [True, False])
def test_the_solver_finds_or_confirms_a_flat_criterions_ranges(accelerate):
    model = Scanner(markets=60, products=6, consumers=30).simulate(3).model
    result = md.fit(model, md.Bounds(bootstrap=0, r_max=1), accelerate=accelerate)
    assert result.ends().found.tolist() == ["attained", "attained"]
    assert result.ends().value.tolist() == pytest.approx([-9.914958, 2.433896], abs=1e-4)
    assert [solve.program for solve in result.solves[:3]] == ["Bounds", "Bounds range", "Bounds range"]


def test_the_bootstrap_is_the_same_by_the_solver_alone():
    model = OneTaste(markets=40, consumers=2000).simulate(1).model
    usual, alone = (md.fit(model, md.Bounds(bootstrap=5, r_max=2), accelerate=on, jobs=1) for on in (True, False))
    assert alone.std_errors.to_numpy() == pytest.approx(usual.std_errors.to_numpy(), rel=1e-3)


def test_a_profiled_elasticity_is_the_same_by_the_solver_alone():
    model, sets = OneTaste(markets=40, consumers=5000).simulate(1).model, {"draws": 5, "level": 0.8, "r_max": 1}
    formulation = md.ProfiledBounds(parameters="mean_own_elasticity", **sets)
    usual, alone = (md.fit(model, formulation, accelerate=on, jobs=1) for on in (True, False))
    assert usual.converged
    assert alone.converged
    assert alone.conf_int().to_numpy() == pytest.approx(usual.conf_int().to_numpy(), rel=5e-3)


def test_a_wrong_statistic_from_the_accelerator_is_caught_by_the_solver(monkeypatch):
    from mpecdemand.inference.hinge import Hinge

    model, formulation = Scanner(markets=60, products=6).simulate(3).model, md.ProfiledBounds(draws=20)
    assert md.fit(model, formulation, jobs=1).converged
    monkeypatch.setattr(Hinge, "minimise", lambda hinge, x, region: (hinge.value(x), x))
    result = md.fit(model, formulation, jobs=1)
    assert not result.converged
    assert "did not confirm" in result.failures[0]


def test_an_end_that_moves_with_the_limit_on_a_sigma_is_not_given_as_finite():
    table = markets.products(1, markets=100, most=4, sigma=1, xi=0.03)
    model = markets.model(table, random="0 + x + prices", integration=md.Quadrature(3))
    ends = md.fit(model, md.UnknownMarketSize(radius=0.005, parameters=["prices"])).ends()
    assert ends.loc["prices", "lower"].tolist() == [-np.inf, "search limit", pytest.approx(-54.3, abs=1)]


def test_a_point_estimate_has_no_ends():
    with pytest.raises(md.InputError, match="no record of the ends"):
        md.fit(markets.model(markets.products())).ends()


def test_a_lower_statistic_on_an_elasticitys_tangent_alone_does_not_fail_its_end():
    table = markets.products(3, markets=40, most=4, sigma=0.6, consumers=5000)
    model = markets.model(table, random="0 + x + prices", correlated=True, integration=md.Quadrature(3))
    formulation = md.ProfiledBounds(parameters="mean_own_elasticity", draws=20, r_max=2, continuous="x + z0")
    assert md.fit(model, formulation, jobs=1).ends().found.tolist() == ["attained", "attained"]


def one_sigma(bounds, consumers, sigma=0.3):
    """Return a model in which only a sigma is free."""
    table = markets.products(2, markets=40, most=3, sigma=sigma, consumers=consumers)
    arguments = {"fixed": markets.TRUTH, "bounds": {"sigma[x]": bounds}, "integration": md.Quadrature(3)}
    return markets.model(table, random="0 + x", **arguments)


SIGMA_SETS = {
    "EZMPEC": (100, lambda model: md.fit(model, md.EZMPEC(), jobs=1).ranges()),
    "EZMPEC's test": (20_000, lambda model: md.fit(model, md.EZMPEC(ranges=False)).conf_int(jobs=1)),
    "Bounds": (8, lambda model: md.fit(model, md.Bounds(bootstrap=0, continuous="x + z0 + rivals", r_max=1)).ranges()),
}


@pytest.mark.parametrize("name", SIGMA_SETS)
@pytest.mark.parametrize("bounds", [(None, 3), (-0.5, None)])
def test_a_sigmas_set_reaches_zero_under_bounds_that_are_not_symmetric(name, bounds):
    consumers, interval = SIGMA_SETS[name]
    lower, upper = interval(one_sigma(bounds, consumers)).loc["sigma[x]"]
    assert lower == 0
    assert upper == pytest.approx(2, abs=0.11)


@pytest.mark.parametrize("accelerate", [True, False])
def test_the_solver_confirms_a_negative_end_of_a_sigma(accelerate):
    formulation = md.UnknownMarketSize(radius=0.01, pairs=0, resolution=2, cubes=6)
    result = md.fit(one_sigma((-1, 3), 10**5, sigma=1), formulation, accelerate=accelerate, jobs=1)
    assert result.converged
    assert result.conf_int().loc["sigma[x]"].tolist() == [-1, pytest.approx(1.57, abs=0.01)]


def test_an_end_at_the_limit_on_a_sigma_keeps_to_the_parameters_own_bound():
    table = markets.products(1, markets=100, most=4, sigma=1, xi=0.03)
    model = markets.model(table, random="0 + x + prices", integration=md.Quadrature(3), bounds={"prices": (-99, 0)})
    ends = md.fit(model, md.UnknownMarketSize(radius=0.005, parameters=["prices"])).ends()
    assert ends.loc["prices", "lower"].tolist()[:2] == [-99, "search limit"]


def test_a_finite_end_is_sought_again_from_the_limits_on_several_sigmas():
    table = markets.products(2, markets=40, most=3, sigma=1, consumers=10**5)
    model = markets.model(table, random="0 + x + prices", correlated=True, integration=md.Quadrature(2))
    result = md.fit(model, md.UnknownMarketSize(radius=0.01, pairs=0, resolution=2, cubes=6))
    # A search from the best points alone stops at -0.154.
    assert result.ends().loc["prices", "range_upper"].tolist()[:2] == [np.inf, "search limit"]


def test_finite_ends_beside_a_sigma_at_the_limit_come_with_a_note():
    result = md.fit(OneTaste(markets=60, consumers=30).simulate(1).model, md.Bounds(bootstrap=0, r_max=1))
    assert result.ends().found["sigma[x]"].tolist() == ["at a bound", "search limit"]
    assert any("limit of the search in sigma[x], so its finite ends hold only" in note for note in result.notes)


def test_the_search_to_the_usual_limit_keeps_what_the_nearer_one_found():
    table = markets.products(1, markets=100, most=4, sigma=1, xi=0.03)
    model = markets.model(table, random="1 + x", integration=md.Quadrature(3))
    result = md.fit(model, md.UnknownMarketSize(radius=0.02, pairs=2))
    assert result.conf_int().upper["Intercept"] == pytest.approx(-0.4031, abs=1e-3)
