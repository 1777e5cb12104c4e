"""Builds of IPOPT other than CasADi's: cyipopt's library, and a real executable."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import casadi as ca
import pytest
from programs import HS71_OBJECTIVE, IPOPT_ROUTES, hs71, need_cyipopt, need_executable

import mpecdemand as md

CASADI = Path(ca.__file__).resolve().parent
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the loader's list of files is read from /proc")

# Which library runs is settled once in a process, so each order of events needs its own.
SESSION = """
import json, sys, warnings
import joblib, markets
import mpecdemand as md
from mpecdemand.runtime.parallel import run_all

def fit(solver):
    result = md.fit(model, solver=solver)
    assert result.converged
    loaded = {line.split()[-1] for line in open("/proc/self/maps") if "libipopt" in line}
    return result.solves[0].library, sorted(loaded)

model, found = markets.model(markets.products(markets=8, sigma=1), random="0 + x", integration=md.Quadrature(5)), []
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for name in sys.argv[1:]:
        if name == "workers":
            with joblib.parallel_config(n_jobs=2):
                found += run_all(fit, [md.CyIpopt()] * 2, 2, "Test")
        else:
            found.append(fit(getattr(md, name)()))
print(json.dumps([found, [str(warning.message) for warning in caught if "IPOPT" in str(warning.message)]]))
"""


def session(*steps):
    """Return whether each fit ran CasADi's library, and the warnings about that."""
    path = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    command, environment = [sys.executable, "-c", SESSION, *steps], os.environ | {"PYTHONPATH": path}
    fits, warnings = json.loads(subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout)
    assert all([library] == loaded for library, loaded in fits)
    return [Path(library).parent == CASADI for library, _ in fits], warnings


@on_linux
def test_the_default_records_casadis_library():
    assert session("Ipopt") == ([True], [])


@on_linux
def test_cyipopt_runs_its_own_build_here_and_in_workers():
    need_cyipopt()
    assert session("CyIpopt", "workers") == ([False] * 3, [])


@on_linux
@pytest.mark.parametrize(
    ("first", "second", "message"),
    [("Ipopt", "CyIpopt", "CyIpopt() is running CasADi's IPOPT"), ("CyIpopt", "Ipopt", "not its own")],
)
def test_the_second_route_says_once_that_it_runs_the_firsts_build(first, second, message):
    need_cyipopt()
    are_casadis, [warning] = session(first, second, second)
    assert are_casadis == [first == "Ipopt"] * 3
    assert message in warning


@pytest.mark.parametrize("route", IPOPT_ROUTES.values(), ids=IPOPT_ROUTES)
def test_a_missing_linear_solver_is_named(route):
    with pytest.raises(md.InputError, match="may lack the linear solver 'ma57'"):
        route(options={"linear_solver": "ma57", "hsllib": "no-such-library"}).solve(hs71())


def test_an_executable_takes_paths_with_spaces(tmp_path, monkeypatch):
    executable, folder = need_executable(), tmp_path / "Anne O'Neil"
    folder.mkdir()
    (folder / "my.opt").write_text("max_iter 2\n")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    solution = md.Pyomo().solve(hs71())
    assert solution.objective == pytest.approx(HS71_OBJECTIVE)
    assert solution.evidence.library == executable
    assert md.Pyomo(options={"option_file_name": str(folder / "my.opt")}).solve(hs71()).evidence.iterations == 2


@pytest.mark.parametrize("options", [{"print_level": 0}, {"print_level": 3}, {"print_frequency_iter": 5}])
def test_an_executables_iterations_are_counted_whatever_it_prints(options, capfd):
    need_executable()
    assert md.Pyomo(options=options).solve(hs71()).evidence.iterations == md.Ipopt().solve(hs71()).evidence.iterations
    assert bool(capfd.readouterr().out) == bool(options.get("print_level"))


def test_an_executable_that_will_not_start_says_why():
    need_executable()
    program = md.Program("Too many equations")
    x = program.variables("x", 1)
    program.constrain("three", ca.vertcat(x**2, x**3, ca.sin(x)), equals=1)
    program.minimize(x)
    assert "Degrees_Of_Freedom" in md.Pyomo().solve(program).evidence.status
