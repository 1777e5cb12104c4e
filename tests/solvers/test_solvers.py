"""Every route to a solver: answers, options, failures, interruption and progress."""

import io
import os
import pickle
import signal
import sys

import casadi as ca
import markets
import numpy as np
import pytest
from programs import HS71_OBJECTIVE, HS71_X, IPOPT_ROUTES, ROUTES, Cube, cubes, hs71, rosenbrock

import mpecdemand as md
from mpecdemand.algebra.solution import Iterate
from mpecdemand.runtime import progress
from mpecdemand.solvers import base, nlpsol

every_route = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
ipopt_routes = pytest.mark.parametrize("route", IPOPT_ROUTES.values(), ids=IPOPT_ROUTES)


def in_process(route):
    """An executable reports no iteration until it has finished."""
    solver = route()
    return md.Pyomo(executable=False) if type(solver).__name__ == "Pyomo" else solver


@every_route
@pytest.mark.parametrize("scale", [1, 7])
def test_routes_solve_a_published_problem_silently(route, scale, capfd):
    solution = pickle.loads(pickle.dumps(route())).solve(hs71(scale=scale))
    assert solution.converged
    assert solution.objective == pytest.approx(HS71_OBJECTIVE, rel=1e-7)
    assert solution["x"] == pytest.approx(HS71_X, rel=1e-6)
    assert solution["total"] == pytest.approx(sum(HS71_X[:3]), rel=1e-6)
    assert capfd.readouterr() == ("", "")


@every_route
def test_multipliers_are_the_objectives_sensitivities(route):
    solution = route().solve(hs71(scale=3))
    found = {name: solution.multipliers(name).item() for name in ("product", "sphere")}
    found["least"] = solution.variables("x").multiplier["a"]
    for name, value in {"product": 25, "sphere": 40, "least": 1}.items():
        up, down = (md.Ipopt().solve(hs71(**{name: value + step})).objective for step in (1e-3, -1e-3))
        assert found[name] == pytest.approx((down - up) / 2e-3, rel=1e-4)
    active = solution.active()[["block", "label", "side"]]
    assert active.to_numpy().tolist() == [["product", 0, "lower"], ["x", "a", "lower"]]


@ipopt_routes
def test_history_runs_from_the_start_in_the_programs_units(route):
    solution = route().solve(hs71(scale=2))
    history = solution.iterations()
    assert len(history) == solution.evidence.iterations + 1 > 3
    assert history.objective.iloc[-1] == pytest.approx(solution.objective, rel=1e-6)
    assert history.infeasibility.iloc[0] > 1 > 1e-6 > history.infeasibility.iloc[-1]
    assert history.stationarity.iloc[-1] < 1e-6


@ipopt_routes
def test_quasi_newton_uses_no_hessian(route):
    solution = route(hessian="quasi-newton").solve(cubes(Cube(second=np.nan)))
    assert solution.converged
    assert solution["x"] == pytest.approx([1, 2])
    assert solution.evidence.hessian_nonzeros == 0


@ipopt_routes
def test_an_iteration_limit_is_not_convergence(route):
    solution = route(options={"max_iter": np.int64(2), "max_cpu_time": 100}).solve(rosenbrock())
    assert (solution.converged, solution.evidence.iterations) == (False, 2)
    assert solution.evidence.status.startswith("Maximum")
    assert "NOT CONVERGED" in repr(solution)


@ipopt_routes
def test_a_loose_tolerance_is_not_convergence(route):
    loose = dict.fromkeys(["tol", "dual_inf_tol", "constr_viol_tol", "compl_inf_tol"], 0.5)
    assert not route(options=loose).solve(hs71()).converged


@every_route
def test_an_infeasible_program_is_not_converged(route):
    assert not route().solve(hs71(sphere=101)).converged


@every_route
def test_degenerate_parts_pass_through(route):
    program = md.Program("Odds and ends")
    x = program.variables("x", 3, start=2, lower=[-np.inf, 3, 0], upper=[np.inf, 3, 9])
    none = program.variables("none", 0)
    program.constrain("no rows", program.define("empty", program.times("A", np.empty((0, 3)), x)), equals=0)
    program.concentrate("nothing", "B", np.empty((0, 3)), x, [])
    program.constrain("unbounded", x, lower=[1, -np.inf, -np.inf])
    program.constrain("partly constant", ca.vertcat(program.data("c", [1.0, 2.0]), x[2]), upper=[5, 5, 10])
    program.minimize(x[0] ** 2 + x[1] + program.times("C", np.empty((1, 0)), none))
    solution = route().solve(program)
    assert solution.converged
    assert solution.objective == pytest.approx(4)
    assert "no rows" not in str(program)
    assert program.to_casadi().values([1, 3, 0])["empty"].empty


@ipopt_routes
@pytest.mark.parametrize("options", [{"max_itr": 5}, {"max_iter": "many"}, {"tol": -1.0}, {"linear_solver": "none"}])
def test_bad_options_are_named(route, options):
    with pytest.raises(md.InputError, match=f"refused the options.*{next(iter(options))}"):
        route(options=options).solve(hs71())


@pytest.mark.parametrize("options", [{}, {"max_iter": 50}])
@pytest.mark.parametrize("damage", [{"lbx": np.full(4, 9.0)}, {"oracle": "not a file"}])
def test_other_failures_are_not_blamed_on_options(options, damage, monkeypatch):
    whole = nlpsol.by_callbacks

    def damaged(*arguments):
        problem = whole(*arguments)
        if "oracle" in damage:
            return nlpsol.replace(problem, oracle=ca.Function("wrong", [], []))
        return nlpsol.replace(problem, arguments={**problem.arguments, **damage})

    monkeypatch.setattr("mpecdemand.solvers.ipopt.by_callbacks", damaged)
    with pytest.raises(md.SolveError, match="ipopt failed on HS71") as caught:
        md.Ipopt(options=options).solve(hs71())
    assert "refused" not in str(caught.value)


@pytest.mark.parametrize("route", ["atoms", "cyipopt"])
def test_an_atoms_own_error_comes_out_unchanged(route):
    visits = []

    def visit():
        visits.append(1)
        if len(visits) == 3:
            raise RuntimeError("the atom's own")

    with pytest.raises(RuntimeError, match="the atom's own"):
        ROUTES[route](options={"max_iter": 50}).solve(cubes(Cube(visit=visit)))
    assert len(visits) == 3


@every_route
def test_ctrl_c_stops_a_solve(route, monkeypatch):
    solver, shown, handler = in_process(route), [], signal.getsignal(signal.SIGINT)
    assert solver.solve(rosenbrock()).evidence.iterations > 10

    def show(self, detail):
        shown.append(detail)
        if len(shown) == 3:
            signal.raise_signal(signal.SIGINT)

    finished = []
    monkeypatch.setattr(progress.Progress, "show", show)
    monkeypatch.setattr(base, "conclude", lambda *arguments: finished.append(1))
    with pytest.raises(KeyboardInterrupt):
        solver.solve(rosenbrock())
    assert (len(shown), finished) == (3, [])
    assert signal.getsignal(signal.SIGINT) is handler
    monkeypatch.undo()
    assert solver.solve(rosenbrock()).converged


@every_route
@pytest.mark.parametrize("becomes", [None, NotImplementedError])
def test_ctrl_c_that_a_library_discards_still_stops_a_solve(route, becomes, monkeypatch):
    solver, compile_program, shown = route(), base.NLP, []

    def careless(program):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            if becomes:
                raise becomes from None
        return compile_program(program)

    monkeypatch.setattr(base, "NLP", careless)
    monkeypatch.setattr(progress.Progress, "show", lambda self, detail: shown.append(detail))
    with pytest.raises(KeyboardInterrupt):
        solver.solve(hs71())
    assert not shown
    monkeypatch.undo()
    assert solver.solve(hs71()).converged


@ipopt_routes
def test_a_stray_options_file_is_ignored(route, tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("max_cpu_time 1e-12\n")
    monkeypatch.chdir(tmp_path)
    assert route().solve(rosenbrock(20)).converged
    assert os.listdir() == ["ipopt.opt"]
    assert not route(options={"option_file_name": "ipopt.opt"}).solve(rosenbrock(20)).converged


@every_route
@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_only(route, terminal, monkeypatch):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    in_process(route).solve(hs71(scale=5))
    assert "objective 17.014" in stream.getvalue() if terminal else stream.getvalue() == ""


@pytest.mark.parametrize("route", ["atoms", "cyipopt"])
def test_a_warm_start_saves_iterations(route):
    cold = ROUTES[route]().solve(hs71())
    warm = ROUTES[route]().solve(hs71(product=25.1).start_from(cold, multipliers=True))
    assert warm.converged
    assert warm.evidence.iterations <= 3 < cold.evidence.iterations


@pytest.mark.parametrize(
    ("module", "use", "remedy"),
    [
        ("cyipopt", lambda: md.CyIpopt(), "conda install"),
        ("pyomo.environ", lambda: md.Pyomo(), "pip install pyomo$"),
        ("pyomo.environ", lambda: hs71().to_pyomo(), "pip install pyomo$"),
    ],
)
def test_a_missing_extra_is_named_with_its_remedy(module, use, remedy, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(md.InputError, match=remedy):
        use()


@pytest.mark.parametrize("route", ["symbolic", "pyomo", "sqpmethod", "to_casadi", "to_pyomo"])
def test_a_large_program_is_refused_before_any_work(route, monkeypatch):
    program = md.MPEC().build(markets.model(markets.products(), random="0 + x", integration=md.Sobol(1024)))
    use = getattr(program, route) if route.startswith("to_") else lambda: ROUTES[route]().solve(program)
    monkeypatch.setattr(base, "NLP", None)
    monkeypatch.setattr(ca.SX, "sym", None)
    with pytest.raises(md.InputError, match=r"above the limit.*Ipopt\(\)"):
        use()


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: md.Ipopt(derivatives="symbols"), "Did you mean 'symbolic'"),
        (lambda: md.Ipopt(hessian="bfgs"), "quasi-newton"),
        (lambda: md.Ipopt(options="max_iter 5"), "must map names"),
        (lambda: md.Ipopt().solve(md.MPEC()), "takes a Program"),
        (lambda: md.Casadi("sqp_method"), "Did you mean 'sqpmethod'"),
        (lambda: md.Casadi("sqpmethod", options={"max_itr": 1}).solve(hs71()), "refused the options"),
        (lambda: md.Pyomo(executable="no/such/ipopt"), "no executable"),
    ],
)
def test_mistakes_are_refused(use, message):
    with pytest.raises(md.InputError, match=message):
        use()


def test_a_solver_cannot_declare_its_own_success():
    class Idle(md.Solver):
        def iterate(self, nlp):
            return Iterate(nlp.start, np.zeros(nlp.m), "Solve_Succeeded", 0)

    assert not Idle().solve(rosenbrock()).converged


# Enough of an executable's protocol to test the route: read an .nl file, and write a .sol file.
STAND_IN = """
import sys
import casadi as ca

read = ca.NlpBuilder()
read.import_nl(sys.argv[1])
problem = {"x": ca.vertcat(*read.x), "f": read.f, "g": ca.vertcat(*read.g)}
end = ca.nlpsol("s", "ipopt", problem)(x0=read.x_init, lbx=read.x_lb, ubx=read.x_ub, lbg=read.g_lb, ubg=read.g_ub)
head = ["Ipopt 3.14: Optimal Solution Found", "", "Options", 3, 1, 1, 0, *[len(read.g)] * 2, *[len(read.x)] * 2]
with open(sys.argv[1][:-2] + "sol", "w") as file:
    print(*head, *(-end["lam_g"]).nonzeros(), *end["x"].nonzeros(), "objno 0 0", sep="\\n", file=file)
"""
ONE_VARIABLE = "\n".join(["Ipopt", "", "Options", *"311000110", "objno 0 0"])


@pytest.fixture
def install_executable(tmp_path, monkeypatch):
    if os.name != "posix":
        pytest.skip("the stand-in is a shell script")
    pytest.importorskip("pyomo")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def install(script):
        version = 'case "$1" in -v|--version) echo "Ipopt 3.14.0 ASL(1)"; exit;; esac'
        (tmp_path / "ipopt").write_text(f"#!/bin/sh\n{version}\n{script}\n")
        (tmp_path / "ipopt").chmod(0o755)

    return install


def test_an_executable_on_the_path_is_used(install_executable, tmp_path):
    (tmp_path / "stand_in.py").write_text(STAND_IN)
    install_executable(f'exec "{sys.executable}" "{tmp_path / "stand_in.py"}" "$1"')
    solution = md.Pyomo().solve(hs71(scale=2))
    assert (solution.converged, solution.evidence.status) == (True, "Optimal_Solution_Found")
    assert solution.iterations().objective.iloc[-1] == pytest.approx(HS71_OBJECTIVE)


def test_an_executables_false_success_is_not_kept(install_executable):
    install_executable(f'echo "{ONE_VARIABLE.replace("Ipopt", "Ipopt: Optimal Solution Found")}" > "${{1%nl}}sol"')
    program = md.Program("Parabola")
    program.minimize((program.variables("x", 1) - 3) ** 2)
    assert md.Pyomo().solve(program)["x"] == pytest.approx([3])


@pytest.mark.parametrize(
    ("script", "error"),
    [
        ("exit 3", md.SolveError),
        (f'case "$*" in *max_itr*) exit 1;; esac; echo "{ONE_VARIABLE}" > "${{1%nl}}sol"', md.InputError),
        ("kill -INT $PPID; exec sleep 600", KeyboardInterrupt),
    ],
)
def test_an_executable_can_fail_or_be_stopped(script, error, install_executable):
    install_executable(script)
    with pytest.raises(error):
        md.Pyomo(options={"max_itr": 5}).solve(hs71())
    assert md.Pyomo(executable=False).solve(hs71()).converged
