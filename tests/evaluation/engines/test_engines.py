import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import joblib
import psutil
import pytest

from cpet_gym import InputError, instances
from evaluation import benchmark, evaluate
from evaluation.engines import cluster, local
from evaluation.inputs.agents import resolve_agent

ENV = "CPETLB-Compliance-v0"
FILE = Path(__file__).parent.parent / "data" / "own_agents.py"


def test_workers_change_no_result_and_no_failure():
    agents = ["track-iv", f"{FILE}:Flaky", "uniform"]
    assert benchmark("paper", agents, 2, jobs=2) == benchmark("paper", agents, 2)
    flaky = evaluate(ENV, agents[1], 2000, keep_going=True)
    assert len(flaky[0].failures) == 100
    assert evaluate(ENV, agents[1], 2000, keep_going=True, jobs=2) == flaky


def test_a_worker_that_was_killed_between_two_runs_is_replaced():
    expected = evaluate(ENV, "cpeg", 4, jobs=2)
    worker = psutil.Process(local._idle_pools[2].submit(os.getpid).result())
    worker.kill()
    while worker.is_running():
        time.sleep(0.01)
    assert evaluate(ENV, "cpeg", 4, jobs=2) == expected


def test_a_family_defined_on_the_spot_reaches_the_workers():
    def family(rng):
        return instances.compliance(theta=rng.normal(size=3))

    assert evaluate(family, "cpeg", 6, jobs=2) == evaluate(family, "cpeg", 6)


def test_a_workers_exception_reaches_the_caller_whose_own_pool_is_as_it_was(tmp_path, monkeypatch):
    def state():
        return os.getpid(), os.getcwd(), signal.getsignal(signal.SIGINT) == signal.SIG_IGN

    def of_the_callers_workers():
        # The pause lets every worker take a call.
        calls = (joblib.delayed(lambda: time.sleep(0.05) or state())() for _ in range(8))
        return set(joblib.Parallel(2, batch_size=1)(calls))

    before = of_the_callers_workers()
    pids = {pid for pid, _, _ in before}
    monkeypatch.chdir(tmp_path)
    evaluate(ENV, "cpeg", 4, jobs=2)
    with pytest.raises(ZeroDivisionError, match="a fifth"):
        evaluate(ENV, f"{FILE}:Flaky", 30, jobs=2)
    assert all(map(psutil.pid_exists, pids))
    assert {rest[1:] for rest in of_the_callers_workers()} == {rest[1:] for rest in before}


def test_an_agent_that_cannot_travel_is_refused_by_name():
    agent = resolve_agent(f"{FILE}:Mine").build()
    agent.lock = threading.Lock()
    with pytest.raises(InputError, match=r"Mine on .* cannot be sent to a worker"):
        evaluate(ENV, agent, 2, jobs=2)


def test_a_worker_that_dies_ends_the_run_with_one_message(cpet):
    status, _, err = cpet("run", ENV, "--agent", f"{FILE}:Crash", "--jobs", 2)
    assert (status, err.count("\n")) == (3, 1)
    assert f"a worker process died while running {FILE}:Crash" in err


def test_workers_use_one_thread_and_keep_their_prints_out_of_the_json(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    arguments = ["run", ENV, "--agent", f"{FILE}:Chatty", "--trials", "4", "--jobs", "2", "--json"]
    run = subprocess.run([sys.executable, "-m", "evaluation", *arguments], capture_output=True)
    # Chatty answers with its number of threads, and target 1 is 0.1 short of the best.
    assert json.loads(run.stdout)["results"][0]["mean_shortfall"] == pytest.approx(0.1)
    assert run.stderr.count(b"chatter") == 4


def test_trials_in_this_process_use_one_thread_and_restore_the_limit():
    from threadpoolctl import threadpool_info, threadpool_limits

    evaluate(ENV, "cpeg", 1)
    with threadpool_limits(2):
        before = threadpool_info()
        assert evaluate(ENV, f"{FILE}:Chatty", 1)[0].trials[0].recommendation == 1
        assert threadpool_info() == before


def test_the_missing_extra_is_named(cpet, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, _, err = cpet("run", ENV, "--agent", "cpeg", "--scheduler", "tcp://127.0.0.1:0")
    assert status == 2
    assert 'pip install ".[cluster]"' in err


def test_a_scheduler_that_is_not_there_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with pytest.raises(InputError, match=f"cannot reach a Dask scheduler at '{address}'"):
            evaluate(ENV, "cpeg", 1, scheduler=address)
        with pytest.raises(InputError, match="not both"):
            evaluate(ENV, "cpeg", 1, scheduler=address, jobs=2)
    for malformed in (" ", "foo://127.0.0.1:0", "127.0.0.1:port", 8786):
        with pytest.raises(InputError, match="must be an address"):
            evaluate(ENV, "cpeg", 1, scheduler=malformed)


def test_starting_the_command_loads_no_heavy_library():
    heavy = {"scipy", "matplotlib", "pyarrow", "torch", "dask", "distributed", "jinja2", "joblib"}
    code = "import sys, evaluation.cli as cli; cli.build_app(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "evaluation.cli.commands.bench" in loaded.split()
    assert not heavy & set(loaded.split())
