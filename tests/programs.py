"""Small programs with known solutions, and the routes that solve them."""

import shutil

import casadi as ca
import numpy as np
import pytest

import mpecdemand as md
from mpecdemand.algebra.atom import Atom


def need_cyipopt():
    return pytest.importorskip("cyipopt", reason="needs cyipopt: conda install -c conda-forge cyipopt")


def need_executable():
    pytest.importorskip("pyomo")
    return shutil.which("ipopt") or pytest.skip("needs ipopt on the PATH: conda install -c conda-forge ipopt")


IPOPT_ROUTES = {
    "atoms": lambda **options: md.Ipopt(**options),
    "symbolic": lambda **options: md.Ipopt(derivatives="symbolic", **options),
    "cyipopt": lambda **options: need_cyipopt() and md.CyIpopt(**options),
    "pyomo": lambda **options: pytest.importorskip("pyomo") and md.Pyomo(**options),
}
ROUTES = IPOPT_ROUTES | {"sqpmethod": lambda **options: md.Casadi("sqpmethod", **options)}

# Problem 71 of Hock and Schittkowski (1981), and its solution.
HS71_OBJECTIVE, HS71_X = 17.0140173, [1.0, 4.7429996, 3.8211500, 1.3794083]


def hs71(product=25.0, sphere=40.0, least=1.0, scale=1.0):
    program = md.Program("HS71")
    x = program.variables("x", list("abcd"), start=[1, 5, 5, 1], lower=least, upper=5, scale=scale)
    program.constrain("product", x[0] * x[1] * x[2] * x[3], lower=product)
    program.constrain("sphere", ca.sumsqr(x), equals=sphere)
    program.minimize(x[0] * x[3] * program.define("total", ca.sum1(x[:3])) + x[2], scale=scale)
    return program


def rosenbrock(size=2):
    program = md.Program("Rosenbrock")
    x = program.variables("x", size, start=-1.2)
    program.minimize(100 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.sumsqr(1 - x[:-1]))
    return program


class Cube(Atom):
    """u -> u^3. The factors make its derivatives wrong, and `visit` is called at each value."""

    name, input_sizes, output_sizes = "cube", (2,), (2,)

    def __init__(self, first=1.0, second=1.0, visit=lambda: None):
        self.first, self.second, self.visit = first, second, visit

    def value(self, u):
        self.visit()
        return u**3

    def jacobian_pattern(self):
        return np.arange(2), np.arange(2)

    hessian_pattern = jacobian_pattern

    def jacobian(self, u):
        return self.first * 3 * u**2

    def hessian(self, u, weights):
        return self.second * 6 * u * weights

    def symbolic(self, u, y):
        return u**3

    def symbolic_size(self):
        return 2


def cubes(atom):
    program = md.Program("Cubes")
    x = program.variables("x", 2, start=[5, 7])
    program.constrain("cubes", program.apply(atom, [x], ["cube"])[0], lower=[1, 8])
    program.minimize(ca.sumsqr(x))
    return program
