import os
import signal
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import joblib
import markets
import pandas as pd
import pytest
from simulations import LogitDesign
from threadpoolctl import threadpool_info

import mpecdemand as md
from mpecdemand.designs import BugniHorowitzZhang
from mpecdemand.runtime import parallel
from mpecdemand.runtime.parallel import run_all
from mpecdemand.runtime.threads import thread_count

TESTS = str(Path(__file__).parents[1])


@pytest.fixture(scope="module")
def serial():
    return md.monte_carlo(LogitDesign(), md.MPEC(), replications=8, jobs=1).records


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local) as c,
    ):
        yield c


def process_ids(jobs=-1, count=4):
    return set(run_all(lambda _: os.getpid(), range(count), jobs, "Test"))


def test_small_work_starts_no_process(monkeypatch):
    """A slow first item, as when it imports something, is not taken for the cost of the others."""
    spent = [0.0]
    monkeypatch.setattr(parallel, "time", SimpleNamespace(perf_counter=lambda: spent[0], process_time=lambda: spent[0]))

    def work(item):
        spent[0] += 0.01 if item else 3
        monkeypatch.setitem(sys.modules, "imported_by_the_first_item", sys)
        return os.getpid()

    assert set(run_all(work, range(20), 2, "Test")) == {os.getpid()}


@pytest.mark.parametrize(("first", "others", "here"), [(3, 3, 1), (0.5, 0.01, 20), (0.5, 0.5, 2)])
def test_a_slow_first_item_that_imports_nothing_predicts_the_others(monkeypatch, first, others, here):
    spent = []
    clock = SimpleNamespace(perf_counter=lambda: sum(spent), process_time=lambda: sum(spent))
    monkeypatch.setattr(parallel, "time", clock)
    monkeypatch.setattr(parallel, "_on_workers", lambda task, numbered, workers: numbered)
    list(run_all(lambda item: spent.append(others if item else first), range(20), 2, "Test"))
    assert len(spent) == here


def test_long_work_moves_to_workers_and_keeps_its_order(monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_WORKERS_SECONDS", 0)

    def work(k):
        sum(range(10**6))
        time.sleep(0.3 * (k == 1))
        return k, os.getpid()

    answers = list(run_all(work, range(6), 2, "Test"))
    assert [k for k, _ in answers] == list(range(6))
    assert [process == os.getpid() for _, process in answers] == [True] + [False] * 5
    assert process_ids(jobs=1) == {os.getpid()}


def test_processes_give_the_serial_answers_exactly(serial):
    model = markets.model(markets.products(sigma=1.0), random="0 + x")
    with joblib.parallel_config(n_jobs=2):
        run = md.monte_carlo(LogitDesign(), md.MPEC(), replications=8, sample_measures={"pid": lambda _: os.getpid()})
        optima = md.fit(model, starts=3).optima
    is_process = run.records.quantity == "pid"
    assert os.getpid() not in set(run.records.estimate[is_process])
    pd.testing.assert_frame_equal(run.records[~is_process].reset_index(drop=True), serial, check_exact=True)
    pd.testing.assert_frame_equal(optima, md.fit(model, starts=3, jobs=1).optima, check_exact=True)


def test_grids_and_sensitivity_curves_go_to_workers_and_give_the_serial_answers():
    model = BugniHorowitzZhang(markets=100).simulate(0).model
    result = md.fit(model, md.UnknownMarketSize(radius=0.01, benchmark="benchmark", parameters=["prices"]))
    partial_axes = {"prices": [-3, -2.5, -2], "sigma[prices]": [1.0, 0.2, 0.6]}
    grids = [partial_axes, partial_axes | {"Intercept": [0, 1]}]
    serial = [result.grid(axes, jobs=1) for axes in grids]
    with joblib.parallel_config(n_jobs=2):
        for axes, expected in zip(grids, serial, strict=True):
            pd.testing.assert_frame_equal(result.grid(axes), expected, rtol=1e-7)
        curve = result.sensitivity(lambda r: r.tidy().assign(upper=os.getpid()), [0.01, 0.02]).table
    assert os.getpid() not in set(curve.upper)
    assert curve.lower.iloc[0] == pytest.approx(result.conf_int().lower["prices"])


def test_workers_share_the_cores_and_start_no_more(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "64")

    def threads(_):
        blas = max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        with joblib.parallel_config(backend="loky", n_jobs=2):
            return thread_count(), blas, set(run_all(lambda _: os.getpid(), range(3), 2, "Inner")) == {os.getpid()}

    with joblib.parallel_config(n_jobs=2):
        assert set(run_all(threads, range(2), -1, "Test")) == {(max(1, joblib.cpu_count() // 2), 1, True)}


def test_what_cannot_be_sent_runs_here_with_a_warning():
    lock = threading.Lock()
    with joblib.parallel_config(n_jobs=2), pytest.warns(UserWarning, match="stays in one process"):
        assert list(run_all(lambda k: (lock.locked(), k)[1], range(3), -1, "Test")) == [0, 1, 2]


def test_errors_come_back_and_a_dead_worker_is_explained():
    def refuse(_):
        raise md.InputError("as it was raised")

    with joblib.parallel_config(n_jobs=2):
        with pytest.raises(md.InputError, match="as it was raised"):
            list(run_all(refuse, range(2), -1, "Test"))
        with pytest.raises(md.SolveError, match="fewer `jobs`"):
            list(run_all(lambda _: os._exit(1), range(2), -1, "Test"))


def test_a_script_gives_the_serial_answers_under_spawn(serial, tmp_path):
    (tmp_path / "script.py").write_text(
        "import joblib, simulations, mpecdemand as md\n"
        "class Own(simulations.LogitDesign): pass\n"
        "if __name__ == '__main__':\n"
        "    with joblib.parallel_config(backend='multiprocessing'):\n"
        "        run = md.monte_carlo(Own(), {'MPEC': lambda s, fit: fit(s.model)}, replications=8, jobs=2)\n"
        "    run.records.to_pickle('records')\n"
    )
    environment = os.environ | {"PYTHONPATH": TESTS, "JOBLIB_START_METHOD": "spawn"}
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=environment, check=True, timeout=300)
    pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / "records"), serial, check_exact=True)


def run_python(code, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")} | variables
    subprocess.run([sys.executable, "-c", textwrap.dedent(code)], env=environment, check=True, timeout=300)


def test_work_stays_here_where_processes_are_forbidden():
    code = """
        import threading, joblib
        from mpecdemand.runtime.parallel import run_all
        for settings in {}, {"n_jobs": 2}:
            with joblib.parallel_config(**settings):
                assert set(run_all(lambda _: threading.get_ident(), range(4), 2, "Test")) == {threading.get_ident()}
    """
    run_python(code, JOBLIB_MULTIPROCESSING="0")


def test_overlapping_fits_give_blas_its_threads_back():
    """The first to start is the first to end, and both threads live on, as in a pool."""
    code = """
        from concurrent.futures import ThreadPoolExecutor
        from threadpoolctl import threadpool_info, threadpool_limits
        from mpecdemand.runtime.threads import single_threaded_blas

        def threads():
            return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

        with single_threaded_blas():
            pass
        before, fits = threads(), [(ThreadPoolExecutor(1), single_threaded_blas()) for _ in range(2)]
        for thread, fit in fits:
            thread.submit(fit.__enter__).result()
        for thread, fit in fits:
            assert thread.submit(threads).result() == 1
            thread.submit(fit.__exit__, None, None, None).result()
        assert threads() == before
        with threadpool_limits(before + 1):
            assert threads() == before + 1
    """
    run_python(code)


def test_a_dask_cluster_gives_the_serial_answers(cluster):
    model = markets.model(markets.products(sigma=1.0), random="0 + x")
    with joblib.parallel_config(backend="dask"):
        assert process_ids() <= set(cluster.run(os.getpid).values())
        result = md.fit(model, starts=3)
        draws = result.bootstrap(lambda r: r.mean_own_elasticity(), draws=10)
    pd.testing.assert_frame_equal(result.optima, md.fit(model, starts=3, jobs=1).optima, check_exact=True)
    pd.testing.assert_frame_equal(draws, result.bootstrap(lambda r: r.mean_own_elasticity(), draws=10, jobs=1))


def test_a_dask_cluster_survives_the_loss_of_a_worker(cluster, serial, tmp_path):
    workers, ballast = set(cluster.run(os.getpid).values()), os.urandom(200_000)

    def die_once(sample, fit):
        assert ballast
        assert os.getpid() in workers or (tmp_path / "killed").exists()
        try:
            (tmp_path / "killed").touch(exist_ok=False)
        except FileExistsError:
            return fit(sample.model)
        os.kill(os.getpid(), signal.SIGTERM if os.name == "nt" else signal.SIGKILL)

    with joblib.parallel_config(backend="dask"):
        run = md.monte_carlo(LogitDesign(), {"MPEC": die_once}, replications=8, checkpoint=tmp_path / "checkpoint")
    assert len(workers & set(cluster.run(os.getpid).values())) == 1
    pd.testing.assert_frame_equal(run.records, serial, check_exact=True)
