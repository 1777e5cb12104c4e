"""Programs: how they print, draw, check themselves, and leave for Pyomo and CasADi."""

import io
import re

import casadi as ca
import markets
import numpy as np
import pandas as pd
import pytest
from programs import HS71_OBJECTIVE, HS71_X, Cube, cubes, hs71

import mpecdemand as md
from mpecdemand.algebra.compiler import NLP
from mpecdemand.algebra.formulas import Writer
from mpecdemand.algebra.notation import Latex, Text
from mpecdemand.algebra.sparsity import PIXELS


@pytest.fixture(scope="module")
def model():
    return markets.model(markets.products(markets=8, sigma=1), random="0 + x", integration=md.Quadrature(5))


def lines(program):
    return [" ".join(line.split()) for line in str(program).splitlines()]


def random_expression(generator, symbols, depth):
    if not depth:
        return symbols[generator.integers(len(symbols))]
    a, b = (random_expression(generator, symbols, generator.integers(depth)) for _ in range(2))
    a = random_expression(generator, symbols, depth - 1) if generator.integers(2) else a
    forms = [a + b, a - b, a * b, a / b, -a, a**2, 2 * a, -1.5 * a, a - 0.5, a + -2.5, 1 / a, ca.fabs(a) ** 1.5]
    forms += [ca.tanh(a), ca.sqrt(1 + a**2), ca.fmax(a, b), ca.fmin(a, b), ca.log1p(a**2), a**3, ca.exp(-(a**2))]
    return forms[generator.integers(len(forms))]


def random_program(seed, count=25):
    generator, program = np.random.default_rng(seed), md.Program("Random")
    point = dict(zip("abc", generator.uniform(0.5, 2, 3), strict=True))
    symbols = [program.variables(name, 1, start=value) for name, value in point.items()]
    expressions = [random_expression(generator, symbols, 4) for _ in range(count)]
    values = ca.Function("all", symbols, [ca.vertcat(*expressions)])(*point.values()).full().ravel()
    return program, point, [(e, value) for e, value in zip(expressions, values, strict=True) if abs(value) < 1e6]


def test_mpec_prints_as_its_paper_writes_it(model):
    program, rows = md.MPEC().build(model), len(model.data)
    text = lines(program)
    assert "minimise |g|^2" in text
    assert f"subject to log_s(theta, delta) = log_S shares ({rows})" in text
    assert "g - Z' delta = 0 moments (7)" in text
    assert "where beta = B delta" in text
    latex = program.to_latex()
    assert r"\log s\left({\theta}, {\delta}\right) = \log S" in latex
    assert r"g - Z'\, {\delta} = 0" in latex


def test_an_edit_shows_in_the_printed_program(model):
    program = md.MPEC(concentrate=False).build(model)
    program.constrain("cap", program["beta"][2] / program["theta"][0], upper=-1)
    assert "beta[prices] / theta <= -1 cap (1)" in lines(program)


@pytest.mark.parametrize("seed", range(4))
def test_printed_formulas_evaluate_to_their_expressions(seed):
    program, point, cases = random_program(seed)
    functions = {name: getattr(np, name) for name in ("tanh", "sqrt", "log1p", "exp", "abs")} | {"max": max, "min": min}
    for expression, value in cases:
        # Constants print to six digits.
        text = Writer(program, Text()).write(expression)
        with np.errstate(all="ignore"):
            assert eval(text.replace("^", "**"), functions | point) == pytest.approx(value, rel=1e-4), text


def test_matrix_formulas_keep_their_brackets():
    program = md.Program("Matrices")
    x, y = program.variables("x", 3), program.variables("y", 3)
    A, w = np.arange(9.0).reshape(3, 3), program.data("w", [1, 2, 3])
    cases = {
        "A (x - y)": program.times("A", A, x - y),
        "A (x * y)": program.times("A", A, x * y),
        "(A x) * y": program.times("A", A, x) * y,
        "A2 x": program.times("A", A + 1, x),
        "(x + y)' w": ca.dot(x + y, w),
        "sum(exp(x))": ca.sum1(ca.exp(x)),
        "(x + y)[1:3]": (x + y)[1:],
        "[x; y[2, 0]]": ca.vertcat(x, y[[2, 0]]),
    }
    writer = Writer(program, Text())
    assert [writer.write(expression) for expression in cases.values()] == list(cases)


def test_a_very_long_expression_prints_briefly():
    program = md.Program("Long")
    total = x = program.variables("x", 1)
    for _ in range(300):
        total = ca.sin(total) * total + x
    program.minimize(total)
    assert "..." in str(program)
    assert len(str(program)) < 2000


def test_latex_escapes_names_and_parses():
    from matplotlib.mathtext import MathTextParser

    program = md.Program("Names")
    x = program.variables("x_hat", ["50% & $_#", "b"], lower=[1e-7, -np.inf])
    program.constrain("a_b{", ca.sumsqr(x) / x[0], upper=1e9)
    latex = program.to_latex()
    assert r"50\%\ \&\ \$\_\#" in latex
    assert r"1 \times 10^{-7}" in latex
    bare = re.sub(r"\\[{}]", "", latex)
    assert bare.count("{") == bare.count("}")
    for expression, _ in (random := random_program(0, 8))[2]:
        MathTextParser("path").parse(f"${Writer(random[0], Latex()).write(expression)}$")


def test_sizes_count_the_arrow(model):
    products, rows = model.data.product_counts, len(model.data)
    assert md.MPEC().build(model).sizes() == {
        "variables": 1 + rows + 7,
        "constraints": rows + 7,
        "jacobian_nonzeros": (products**2).sum() + rows + 7 * rows + 7,
        "hessian_nonzeros": (products * (products + 1) // 2).sum() + rows + 1 + 7,
    }


def test_the_picture_shows_the_pattern():
    program = md.Program("Costs in $, or $")
    x, y = program.variables("x", 2), program.variables("y$^$", 2)
    program.constrain("links", ca.vertcat(x[0] + y[1], x[1]), equals=0)
    program.minimize(x[0] * y[0] + y[1] ** 2)
    figure = program.plot_sparsity()
    figure.savefig(io.BytesIO(), dpi=30)
    jacobian, hessian = (np.asarray(axes.images[0].get_array(), int) for axes in figure.axes)
    cell = PIXELS // 4
    assert jacobian[cell :: 2 * cell, cell // 2 :: cell].tolist() == [[1, 0, 0, 1], [0, 1, 0, 0]]
    assert hessian[cell // 2 :: cell, cell // 2 :: cell].tolist() == [[0, 0, 1, 0], [0] * 4, [1, 0, 0, 0], [0, 0, 0, 1]]
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["links (2)"]


@pytest.mark.parametrize(
    ("atom", "wrong"), [(Cube(), set()), (Cube(second=1.0001), {"hessian"}), (Cube(1.0001, 1.0001), {"jacobian"})]
)
def test_the_check_finds_a_slightly_wrong_derivative(atom, wrong):
    check = cubes(atom).check_derivatives()
    assert set(check.table.derivative[check.table.error > 1e-6]) == wrong
    assert bool(check) == (not wrong) == ("WRONG" not in repr(check))


def test_the_check_fails_on_nan():
    assert not cubes(Cube(second=np.nan)).check_derivatives()


def test_a_concentrated_parameter_cannot_be_restricted(model):
    program = md.MPEC().build(model)
    fitted = program.define("fitted", program.times("X", model.linear.values, program["beta"]))
    for expression in program["beta"][2], ca.sum1(fitted):
        with pytest.raises(md.InputError, match=r"concentrate=False"):
            program.constrain("known", expression, equals=-2)
        with pytest.raises(md.InputError, match=r"concentrate=False"):
            program.minimize(program.objective + expression)


DERIVATIVES = {
    "jacobian": lambda y, x: ca.diag(ca.jacobian(y, x)),
    "gradient": lambda y, x: ca.gradient(ca.sum1(y), x),
    "hessian": lambda y, x: ca.hessian(ca.sumsqr(y), x)[0] @ x,
    "jtimes": lambda y, x: ca.jtimes(y, x, x),
}


@pytest.mark.parametrize("derivative", DERIVATIVES.values(), ids=DERIVATIVES)
def test_casadis_zero_derivative_of_an_atom_is_refused(model, derivative):
    program, rows = md.MPEC(concentrate=False).build(model), len(model.data)
    prices = program.data("p", model.data.products.prices)
    elasticities = derivative(program["log_s"], program["delta"]) * program["beta"][2] * prices
    mean = program.times("mean", np.full((1, rows), 1 / rows), elasticities)
    for expression in ca.sum1(elasticities) / rows, elasticities - prices, mean:
        with pytest.raises(md.InputError, match=r"no variable.*casadi\.jacobian"):
            program.constrain("known", expression, lower=-3)
        with pytest.raises(md.InputError, match=r"no variable.*casadi\.jacobian"):
            program.minimize(ca.sumsqr(expression + 3))
    with pytest.raises(md.InputError, match=r"is zero.*casadi\.jacobian"):
        program.define("elasticities", elasticities)


def test_a_program_may_only_ask_for_a_feasible_point():
    program = hs71()
    program.minimize(0)
    assert np.sum(md.Ipopt().solve(program)["x"] ** 2) == pytest.approx(40)


def test_solutions_come_back_under_labels(model):
    solution = md.fit(model, md.MPEC(steps=1)).solution
    shares = solution.constraints("shares")
    assert shares.index.equals(model.data.row_labels)
    assert shares.value.to_numpy() == pytest.approx(np.log(model.data.products.shares.to_numpy()))
    # The objective is g'g, so its slope in the moments is 2g.
    assert solution.multipliers("moments").to_numpy() == pytest.approx(-2 * solution["g"])
    assert solution.active().empty
    with pytest.raises(md.InputError, match="Did you mean 'shares'"):
        solution.multipliers("share")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda p: p.variables("x", 2), "already has"),
        (lambda p: p.variables("y", 2, lower=1, upper=0), "No finite value"),
        (lambda p: p.variables("y", 2, start=[1, 2, 3]), "1 or 2 numbers"),
        (lambda p: p.variables("y", 2, start=np.inf), "finite"),
        (lambda p: p.variables("y", 2, scale=0), "positive"),
        (lambda p: p.constrain("c", p["x"]), "either"),
        (lambda p: p.constrain("c", p["x"], equals=p["x"]), "constants"),
        (lambda p: p.constrain("c", ca.MX.sym("x", 4), equals=0), "does not belong"),
        (lambda p: p.constrain("c", p["x"], equals=0, labels=["a"]), "4 entries but 1 labels"),
        (lambda p: p.times("A", np.eye(3), p["x"]), "sizes"),
        (lambda p: p.minimize(p["x"]), "one number"),
        (lambda p: p.minimize(p["total"], scale=-1), "negate"),
        (lambda p: p["totl"], "Did you mean 'total'"),
    ],
)
def test_mistakes_are_refused(mistake, message):
    with pytest.raises(md.InputError, match=message):
        mistake(hs71())


@pytest.mark.parametrize("formulation", [md.MPEC, md.NestedFixedPoint])
def test_the_plain_nlp_solves_in_casadi(model, formulation):
    expected, nlp = md.fit(model, formulation(steps=1)), formulation().build(model).to_casadi()
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    answer = ca.nlpsol("solver", "ipopt", nlp.problem, quiet)(**nlp.arguments)
    values = nlp.values(answer["x"])
    assert float(answer["f"]) == pytest.approx(expected.objective, rel=1e-7)
    assert pd.concat([values["beta"], values["theta"]]).to_dict() == pytest.approx(expected.params.to_dict(), rel=1e-6)
    assert values["delta"].index.equals(model.data.row_labels)


@pytest.mark.parametrize("options", [{}, {"nests": "nest"}, {"lognormal": "prices", "linear": "1 + x"}])
def test_closed_forms_equal_automatic_derivatives(options):
    tastes = {"random": "0 + x + prices", "interactions": "x:income", "integration": md.Quadrature(2)}
    model = markets.model(markets.products(markets=6), markets.agents(markets=6, each=2), **tastes | options)
    program = md.MPEC(shares="levels", variable="xi").build(model)
    nlp, plain, generator = NLP(program), program.to_casadi(), np.random.default_rng(0)
    x, multipliers = nlp.start + generator.uniform(-0.1, 0.1, nlp.n), generator.normal(size=nlp.m)
    exact = [plain.g, ca.jacobian(plain.g, plain.x), ca.hessian(plain.f + ca.dot(multipliers, plain.g), plain.x)[0]]
    g, jacobian, hessian = (value.full() for value in ca.Function("exact", [plain.x], exact)(x * nlp.scale))
    assert nlp.constraints(x) == pytest.approx(g.ravel(), abs=1e-9)
    for found, pattern, whole in [
        (nlp.jacobian(x), nlp.jacobian_pattern, jacobian * nlp.scale),
        (nlp.hessian(x, 1.0, multipliers), nlp.hessian_pattern, np.triu(hessian * nlp.scale * nlp.scale[:, None])),
    ]:
        whole[pattern] -= found
        assert np.abs(whole).max() < 1e-9


@pytest.fixture
def pyomo():
    return pytest.importorskip("pyomo.environ")


@pytest.mark.parametrize("seed", range(4))
def test_pyomo_expressions_have_casadis_values(seed, pyomo):
    program, _, cases = random_program(seed)
    program.define("all", ca.vertcat(*(expression for expression, _ in cases)))
    assert [pyomo.value(e) for e in program.to_pyomo().all.values()] == pytest.approx(
        [value for _, value in cases], rel=1e-9
    )


@pytest.mark.parametrize("formulation", [md.MPEC, md.NestedFixedPoint])
def test_a_pyomo_model_can_be_edited_written_and_solved(formulation, pyomo, tmp_path):
    table, tastes = markets.products(markets=8, sigma=1), {"random": "0 + x", "integration": md.Quadrature(5)}
    model = markets.model(table, bounds={"prices": (None, 0)}, **tastes)
    concrete = formulation().build(model).to_pyomo()
    assert isinstance(concrete, pyomo.ConcreteModel)
    assert list(concrete.delta) == list(model.data.row_labels)
    concrete.known = pyomo.Constraint(expr=concrete.beta["prices"] == -2)
    concrete.write(str(tmp_path / "edited.nl"), io_options={"symbolic_solver_labels": True})
    assert "theta['sigma[x]']" in (tmp_path / "edited.col").read_text()
    md.Pyomo().solve_model(concrete)

    expected = md.fit(markets.model(table, fixed={"prices": -2}, **tastes), formulation(steps=1)).solution
    assert pyomo.value(concrete.objective) == pytest.approx(expected.objective, rel=1e-6)
    assert [v.value for v in concrete.delta.values()] == pytest.approx(expected["delta"], rel=1e-6)


def test_a_pyomo_model_is_in_the_programs_units(pyomo):
    concrete = hs71(scale=9).to_pyomo()
    assert (concrete.x["b"].value, concrete.x["b"].bounds) == (5, (1, 5))
    md.Pyomo().solve_model(concrete)
    assert pyomo.value(concrete.objective) == pytest.approx(HS71_OBJECTIVE)
    concrete.objective.set_value(-concrete.objective.expr)
    concrete.objective.sense = pyomo.maximize
    concrete.x["a"].fix(1)
    md.Pyomo().solve_model(concrete)
    assert [v.value for v in concrete.x.values()] == pytest.approx(HS71_X)
    concrete.impossible = pyomo.Constraint(expr=concrete.x["b"] ** 2 >= 30)
    with pytest.raises(md.SolveError, match="did not solve"):
        md.Pyomo().solve_model(concrete)
    concrete.x["b"].domain = pyomo.Integers
    with pytest.raises(md.InputError, match="continuous"):
        md.Pyomo().solve_model(concrete)


def test_pyomo_takes_awkward_names_and_labels(pyomo):
    program = md.Program("Awkward")
    x = program.variables("name", ["twice", "twice"])
    y = program.variables("y", pd.MultiIndex.from_product([pd.to_datetime(["2000-11-01"]), ["a b", "c"]]))
    program.constrain("y", y - x, equals=1, labels=[("a", 1), None])
    program.minimize(program.define("objective", ca.sumsqr(x) + ca.sumsqr(y)))
    concrete = program.to_pyomo()
    assert (list(concrete.name_variables), list(concrete.y_constraints)) == ([0, 1], [0, 1])
    assert md.Pyomo().solve(program)["y"] == pytest.approx([0.5, 0.5])


def test_pyomo_names_an_operation_that_it_lacks(pyomo):
    program = md.Program("Probit")
    program.minimize(ca.erf(program.variables("x", 1)))
    with pytest.raises(md.InputError, match=r"'erf'.*Ipopt\(\)"):
        program.to_pyomo()
