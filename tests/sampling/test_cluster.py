"""On a real local cluster: the same figures, a worker that dies, and clear errors."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import psutil
import pytest
from distributed import Client, LocalCluster
from plain_runs import ROOT

import rarelang
from rarelang.sampling import cluster, connection
from rarelang.sampling.moments import MeanTally

pytestmark = pytest.mark.xdist_group("cluster")

LOCAL = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
MODEL = """
    walk S = 0
    step { x ~ Gamma(0.7, scale = 1); S += x - 1 }
    stop tau = first(S > 25)
    estimate crossing = prob(tau <= 30)
    estimate mean = expect((S at 10)^2 given S at 5 > 0)
    estimate level = quantile(S at 10, 0.9999)
"""


@pytest.fixture(scope="module")
def client():
    with LocalCluster(n_workers=2, **LOCAL) as local, Client(local, set_as_default=False) as client:
        yield client


def figures(results):
    return [estimate | {"seconds": None} for estimate in results.to_dict()["estimates"]]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"target": "numpy", "only": "crossing", "rel_error": 0.03},
        {"method": "splitting", "only": "crossing", "rel_error": 0.2},
        {"method": "doob", "only": "crossing"},
    ],
    ids=["auto", "numpy", "splitting", "large tables"],
)
def test_one_seed_gives_the_same_figures_anywhere(client, options):
    places = [{"threads": 1}, {"threads": 2}, {"client": client}]
    one, two, workers = (figures(rarelang.loads(MODEL).run(seed=4, **options, **place)) for place in places)
    assert one == two == workers


def test_pilots_run_on_the_workers(client):
    client.run(cluster._prepared.cache_clear)
    rarelang.load(ROOT / "examples" / "ar1_exit.rare").run(samples=8, seed=1, scheduler=client.scheduler.address)
    kernels = client.run(lambda: cluster._prepared.cache_info().currsize)
    assert max(kernels.values()) >= 2  # the final run has only one


def test_a_killed_worker_changes_no_figure(client, monkeypatch):
    model, options = rarelang.loads(MODEL), {"only": "crossing", "method": "naive", "samples": 3_000_000, "seed": 1}
    expected = figures(model.run(**options))
    victims, add = list(client.run(os.getpid).values())[:1], MeanTally.add

    def add_and_kill(tally, part, moments):
        if tally.summary().samples > 500_000 and victims:
            os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))
        add(tally, part, moments)

    monkeypatch.setattr(MeanTally, "add", add_and_kill)
    assert figures(model.run(**options, client=client)) == expected
    assert not victims
    client.wait_for_workers(2)


def test_a_fault_on_a_worker_is_located(client):
    with pytest.raises(rarelang.ModelError, match=r"<model>:2:\d+: error: the sd of Normal"):
        rarelang.loads("x ~ Normal(2, 1)\ny ~ Normal(0, x)\nestimate p = prob(y > 1)").run(client=client)


def test_the_deadline_holds(client):
    result = rarelang.loads(MODEL).run(only="mean", rel_error=1e-9, max_time=2, client=client)["mean"]
    assert result.status == "imprecise"


def test_a_worker_of_another_version(client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "99.0")
    with pytest.raises(rarelang.UsageError, match=r"the worker tcp://127.* has rarelang 0.*this is rarelang 99.0"):
        rarelang.loads(MODEL).run(client=client)


@pytest.mark.parametrize("accepts", [False, True])
def test_an_unreachable_scheduler(monkeypatch, accepts):
    monkeypatch.setattr(connection, "_PATIENCE", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if accepts:
            silent.listen()
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(rarelang.UsageError, match=f"cannot reach a Dask scheduler at {address}"):
            rarelang.loads(MODEL).run(scheduler=address)


def test_a_cluster_without_workers(monkeypatch):
    monkeypatch.setattr(connection, "_PATIENCE", 1.0)
    with LocalCluster(n_workers=0, **LOCAL) as empty, pytest.raises(rarelang.UsageError, match="has no workers"):
        rarelang.loads(MODEL).run(scheduler=empty.scheduler_address)


def test_a_missing_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(rarelang.UsageError, match=r"rarelang\[cluster\]"):
        rarelang.loads(MODEL).run(workers=2)


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 2, "scheduler": "here"}, {"client": "here"}])
def test_bad_options(options):
    with pytest.raises(rarelang.UsageError, match=next(iter(options))):
        rarelang.loads(MODEL).run(**options)


def test_local_workers_listen_on_loopback_only(tmp_path):
    (path := tmp_path / "model.rare").write_text(MODEL)
    command = [sys.executable, "-m", "rarelang", "run", path, "--seed", "4", "--json", "--workers", "2"]
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        listening = set()
        while run.poll() is None:
            try:
                sockets = [each for one in [run, *run.children(recursive=True)] for each in one.net_connections()]
            except psutil.Error:
                continue
            listening |= {each.laddr.ip for each in sockets if each.status == "LISTEN"}
            time.sleep(0.1)
        output, errors = run.communicate()
    assert (listening, errors) == ({"127.0.0.1"}, b"")
    expected = rarelang.loads(MODEL).run(seed=4)
    assert [each["value"] for each in json.loads(output)["estimates"]] == [each.value for each in expected.estimates]
