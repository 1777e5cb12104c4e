"""A stationary point is converged only if it may be a minimum."""

import casadi as ca
import numpy as np
import pytest

import mpecdemand as md
from mpecdemand.algebra import curvature


class Stays(md.Solver):
    """Returns the start, with these multipliers."""

    def __init__(self, multipliers=()):
        self.multipliers = np.array(multipliers, float)

    def iterate(self, nlp):
        return md.Iterate(nlp.start, self.multipliers, "stayed", 0)


def test_the_maximum_of_a_cosine_is_not_converged():
    program = md.Program("Cosine")
    program.minimize(ca.cos(program.variables("x", 1)))
    solution = md.Ipopt().solve(program)
    assert (solution.converged, solution.evidence.is_stationary) == (False, True)
    assert solution.evidence.curvature == pytest.approx(-1)
    assert "a saddle or a maximum" in str(solution)
    assert md.Ipopt().solve(program.start_at({"x": [1]})).evidence.curvature == pytest.approx(1)


@pytest.mark.parametrize(("start", "multiplier", "least"), [([1, 0], -0.5, -1.0), ([-1, 0], 0.5, 1.0)])
def test_the_constraints_own_curvature_counts(start, multiplier, least):
    program = md.Program("Circle")
    x = program.variables("x", 2, start=start)
    program.constrain("circle", ca.sumsqr(x), equals=1)
    program.minimize(x[0])
    solution = Stays([multiplier]).solve(program)
    assert solution.evidence.curvature == pytest.approx(least)
    assert solution.converged == (least > 0)


@pytest.mark.parametrize("seed", range(10))
def test_a_quadratic_passes_exactly_when_it_is_convex_along_its_constraints(seed):
    generator = np.random.default_rng(seed)
    axes = np.linalg.qr(generator.normal(size=(5, 5)))[0]
    along = generator.uniform(-0.3, 1, 3)
    program = md.Program("Quadratic")
    x = program.variables("x", 5)
    # It curves down across the constraints, which does not matter.
    program.minimize(ca.dot(x, ca.DM(axes * [*along, -2, -3] @ axes.T) @ x) / 2)
    program.constrain("plane", program.times("A", axes[:, 3:].T, x), equals=0)
    solution = Stays([0, 0]).solve(program)
    assert solution.evidence.curvature == pytest.approx(along.min())
    assert solution.converged == (along.min() > 0)


def test_a_concave_objective_at_its_bound_is_a_minimum():
    program = md.Program("Concave")
    x = program.variables("x", 2, start=0.5, lower=[0, -np.inf], upper=[1, np.inf])
    program.minimize(x[1] ** 2 - x[0] ** 2)
    assert md.Ipopt().solve(program).evidence.curvature == pytest.approx(2)


def test_an_atom_with_no_hessian_raises_no_false_alarm():
    class Square(md.Atom):
        name, input_sizes, output_sizes = "square", (1,), (1,)
        value, jacobian = (lambda _, u: u**2), (lambda _, u: 2 * u)

        def jacobian_pattern(self):
            return np.zeros(1, int), np.zeros(1, int)

        def symbolic(self, u, y):
            return u**2

        def symbolic_size(self):
            return 1

    program = md.Program("Convex")
    x = program.variables("x", 1)
    program.minimize(2 * program.apply(Square(), [x], ["square"])[0] - x**2)
    assert Stays().solve(program).converged


def test_a_large_program_says_that_it_was_not_checked():
    program = md.Program("Large")
    program.minimize(ca.sumsqr(program.variables("x", curvature.MOST_VARIABLES + 1)))
    assert md.Ipopt().solve(program).evidence.curvature is None


def test_fit_goes_on_from_a_saddle_with_the_same_solver():
    program = md.Program("Cosines")
    program.minimize(ca.sum1(ca.cos(program.variables("x", 2, scale=[1, 2]))))
    solution = md.Search(md.Ipopt()).solve(program)
    assert solution.converged
    assert solution.objective == pytest.approx(-2)
    assert not program.variable_blocks["x"].start.any()
