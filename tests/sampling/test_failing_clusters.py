"""Real local clusters that die in mid-run, and one that speaks TLS."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import dask
import pytest
import trustme
from distributed import Client, LocalCluster, Security
from scipy import stats

import rarelang
from rarelang.sampling import connection, lifeline
from rarelang.sampling.moments import MeanTally

pytestmark = pytest.mark.xdist_group("cluster")

MODEL = "param b = 1\nx ~ Normal(0, 1)\nestimate p = prob(x > b)\nestimate later = prob(x > 2)"
ENDLESS = {"method": "naive", "rel_error": 1e-9, "max_time": 100, "seed": 1}
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


class Processes:
    """A scheduler and its workers, each of which can be killed without a word to the others."""

    def __init__(self, stack, folder):
        self._stack, file = stack, folder / "scheduler.json"
        listening = ["--host", "127.0.0.1", "--port", "0", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        self.scheduler = self._start("scheduler", *listening, "--scheduler-file", file)
        while not (file.exists() and file.read_text().endswith("}")):
            assert self.scheduler.poll() is None
            time.sleep(0.05)
        self.address = json.loads(file.read_text())["address"]
        self.worker = self.start_worker()
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(1)

    def _start(self, role, *options):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *options]
        process = self._stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
        self._stack.callback(process.kill)
        return process

    def start_worker(self):
        listening = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        return self._start("worker", self.address, *listening, "--nthreads", "1", "--no-nanny")


@pytest.fixture
def processes(tmp_path):
    with contextlib.ExitStack() as stack:
        yield Processes(stack, tmp_path)


def in_mid_run(monkeypatch, action):
    actions, add = [action], MeanTally.add

    def add_and_act(tally, part, moments):
        add(tally, part, moments)
        if tally.summary().samples > 1_000_000 and actions:
            actions.pop()()

    monkeypatch.setattr(MeanTally, "add", add_and_act)


def check_so_far(estimates, cause):
    (found,) = estimates
    assert (found["status"], found["samples"] > 1_000_000) == ("imprecise", True)
    assert found["value"] == pytest.approx(stats.norm.sf(1), rel=0.02)
    assert cause in str(found["warnings"])
    assert "max-time" not in str(found["warnings"])


def test_a_scheduler_that_dies_under_the_command(processes, tmp_path):
    (path := tmp_path / "model.rare").write_text(MODEL)
    options = ["--method", "naive", "--rel-error", "1e-9", "--max-time", "100", "--scheduler", processes.address]
    command = [sys.executable, "-m", "rarelang", "run", path, "--json", *options]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        with Client(processes.address, set_as_default=False) as client:
            while (
                run.poll() is None
                and client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] < 30
            ):
                time.sleep(0.1)
        processes.scheduler.kill()
        output, errors = run.communicate()
    assert (run.returncode, errors) == (2, "error: the connection to the cluster's scheduler was lost\n")
    check_so_far(json.loads(output)["estimates"], "scheduler was lost")


def test_a_scheduler_that_dies_in_a_sweep(processes, monkeypatch):
    in_mid_run(monkeypatch, processes.scheduler.kill)
    with pytest.raises(rarelang.UsageError, match="scheduler was lost") as caught:
        rarelang.loads(MODEL).sweep({"b": [1, 2]}, scheduler=processes.address, **ENDLESS)
    (point,) = caught.value.results.to_dict()["points"]
    check_so_far(point["estimates"], "scheduler was lost")


@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="needs a signal that freezes a process")
def test_a_scheduler_that_falls_silent(processes, monkeypatch):
    monkeypatch.setattr(lifeline, "_LONGEST_SILENCE", 3.0)
    monkeypatch.setattr(connection, "_PATIENCE", 2.0)
    in_mid_run(monkeypatch, lambda: os.kill(processes.scheduler.pid, signal.SIGSTOP))
    with pytest.raises(rarelang.UsageError, match="has not answered") as caught:
        rarelang.loads(MODEL).run(scheduler=processes.address, **ENDLESS)
    check_so_far(caught.value.results.to_dict()["estimates"], "has not answered")


def test_the_last_worker_dies(processes, monkeypatch):
    monkeypatch.setattr(lifeline, "_WAIT_FOR_A_WORKER", 0.5)
    in_mid_run(monkeypatch, processes.worker.kill)
    with pytest.raises(rarelang.UsageError, match="lost its last worker, and no other joined") as caught:
        rarelang.loads(MODEL).run(scheduler=processes.address, **ENDLESS)
    check_so_far(caught.value.results.to_dict()["estimates"], "lost its last worker")


def test_time_runs_out_with_no_worker(processes, monkeypatch):
    monkeypatch.setattr(lifeline, "_WAIT_FOR_A_WORKER", 100.0)
    watch = lifeline.Lifeline._count

    def count_and_cut(line, census):
        watch(line, census)
        if not census.result():
            line._deadline.halt.set()

    monkeypatch.setattr(lifeline.Lifeline, "_count", count_and_cut)
    in_mid_run(monkeypatch, processes.worker.kill)
    with pytest.raises(rarelang.UsageError, match=r"lost its last worker$") as caught:
        rarelang.loads(MODEL).run(scheduler=processes.address, **ENDLESS)
    check_so_far(caught.value.results.to_dict()["estimates"], "lost its last worker")


def test_another_worker_takes_over(processes, monkeypatch):
    model, options = rarelang.loads(MODEL), {"only": "p", "method": "naive", "samples": 20_000_000, "seed": 1}
    expected = model.run(**options)["p"].value
    monkeypatch.setattr(lifeline, "_WAIT_FOR_A_WORKER", 50.0)
    in_mid_run(monkeypatch, lambda: (processes.worker.kill(), processes.start_worker()))
    assert model.run(scheduler=processes.address, **options)["p"].value == expected
    assert processes.worker.poll() is not None


def certificates(folder):
    authority, files = trustme.CA(), {name: str(folder / f"{name}.pem") for name in ("ca", "cert", "key")}
    own = authority.issue_cert("127.0.0.1")
    for name, blob in {"ca": authority.cert_pem, "cert": own.cert_chain_pems[0], "key": own.private_key_pem}.items():
        blob.write_to_path(files[name])
    return files


def configured(ca=None, cert=None, key=None):
    settings = {"ca-file": ca, "client.cert": cert, "client.key": key}
    return dask.config.set({f"distributed.comm.tls.{name}": value for name, value in settings.items()})


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    """The address of a cluster that speaks only TLS, the files that it trusts, and those of a stranger."""
    own, foreign = (certificates(tmp_path_factory.mktemp("tls")) for _ in range(2))
    roles = {f"tls_{role}_{part}": own[part] for role in ("client", "scheduler", "worker") for part in ("cert", "key")}
    security = Security(tls_ca_file=own["ca"], require_encryption=True, **roles)
    with LocalCluster(n_workers=1, threads_per_worker=1, protocol="tls://", security=security, **LOCAL) as local:
        yield local.scheduler_address, own, foreign


def test_tls_with_its_certificates(secured):
    address, own, _ = secured
    with configured(**own):
        assert rarelang.loads(MODEL).run(scheduler=address)["p"].value == pytest.approx(stats.norm.sf(1), rel=0.05)


TLS_FAULTS = {
    "does not name: the certificate of .*CA_FILE.*CLIENT__CERT.*CLIENT__KEY": lambda own, foreign: {},
    r"does not name: your certificate \(\w+CLIENT__CERT\)$": lambda own, foreign: own | {"cert": None},
    "it lacks your private key": lambda own, foreign: own | {"key": None},
    "CLIENT__KEY gives absent.pem": lambda own, foreign: own | {"key": "absent.pem"},
    "the key must be the certificate's": lambda own, foreign: own | {"key": foreign["key"]},
    "its certificate is not trusted": lambda own, foreign: own | {"ca": foreign["ca"]},
    "that it trusts your certificate": lambda own, foreign: foreign | {"ca": own["ca"]},
}


@pytest.mark.parametrize("cause", TLS_FAULTS)
def test_tls_says_what_is_missing(secured, monkeypatch, cause):
    address, own, foreign = secured
    monkeypatch.setattr(connection, "_PATIENCE", 2.0)
    with configured(**TLS_FAULTS[cause](own, foreign)), pytest.raises(rarelang.UsageError, match=cause) as caught:
        rarelang.loads(MODEL).run(scheduler=address)
    assert "tcp" not in str(caught.value)


def test_a_plain_address_of_a_tls_scheduler(secured, monkeypatch):
    address, own, _ = secured
    monkeypatch.setattr(connection, "_PATIENCE", 0.5)
    with configured(**own), pytest.raises(rarelang.UsageError, match="so write it as tls://"):
        rarelang.loads(MODEL).run(scheduler=address.replace("tls", "tcp"))
