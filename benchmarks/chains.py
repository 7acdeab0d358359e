"""Continuous time, on one thread with no cache: a 1% answer beside Storm, and plain jumps beside GillesPy2."""

from __future__ import annotations

import compileall
import json
import os
import statistics
import sys
import tempfile
from pathlib import Path

from measuring import at_least, heading, process, rarelang_command, require_agreement, row

HERE = Path(__file__).resolve().parent
ROUNDS = 3
PATHS, HORIZON = 4096, 200
MACHINES = """param n = 1000
latent down = zeros(n)
transitions { for i in range(n) {
  rate (1 + i / n) / n when not down[i] { down[i] = 1 }
  rate 1 when down[i] { down[i] = 0 }
} }
stop outage = first(sum(down) >= 15)
estimate p = prob(outage <= 100)
estimate mean = expect(sum(down) at 1000)
"""
BURSTS = f"""
latent m = 0; latent p = 0
transitions {{ rate 2 {{ m += 1 }}; rate m {{ m -= 1 }}; rate 10 * m {{ p += 1 }}; rate 0.2 * p {{ p -= 1 }} }}
estimate mean = expect(p at {HORIZON})
"""


def beside_storm(folder: Path) -> None:
    heading("to 1%, whole process", "states", "Storm, s", "rarelang, s", "method", "×")
    for source in sorted((HERE / "prism").glob("*.prism")):
        model = folder / f"{source.stem}.rare"
        process(
            [
                sys.executable,
                "-m",
                "rarelang",
                "convert",
                source,
                "--properties",
                source.with_suffix(".props"),
                "-o",
                model,
            ]
        )
        pairs = [
            (
                process([sys.executable, HERE / "peers" / "with_storm.py", source]),
                process(rarelang_command("run", model, "--threads", 1, "--seed", seed)),
            )
            for seed in range(ROUNDS)
        ]
        for peer, ours in pairs:
            theirs, found = json.loads(peer.output), ours.estimates[0]
            if found["status"] != "ok":
                raise SystemExit(f"a run of {source.stem} is {found['status']}")
            require_agreement(
                source.stem, (theirs["value"], theirs["value"] / 1e3), (found["value"], found["std_error"])
            )
        medians = [statistics.median(each.seconds for each in side) for side in zip(*pairs, strict=True)]
        ratio = at_least((peer.seconds / ours.seconds for peer, ours in pairs), 3)
        row(source.stem, f"{theirs['states']:,}", *medians, found["method"], ratio)


def beside_gillespy2(folder: Path) -> None:
    heading("plain jumps", "GillesPy2, ns", "rarelang, ns", "×")
    (model := folder / "bursts.rare").write_text(BURSTS)
    pairs = []
    for seed in range(ROUNDS):
        peer = json.loads(process([sys.executable, HERE / "peers" / "with_gillespy2.py", PATHS, HORIZON]).output)
        options = ("--method", "naive", "--samples", PATHS, "--threads", 1, "--seed", seed)
        ours = process(rarelang_command("run", model, *options)).estimates[0]
        require_agreement("bursts", (peer["value"], peer["std_error"]), (ours["value"], ours["std_error"]))
        pairs.append([1e9 * seconds / ours["steps"] for seconds in (peer["seconds"], ours["seconds"]["sample"])])
    row("bursts", *map(statistics.median, zip(*pairs, strict=True)), at_least((a / b for a, b in pairs), 10))


def as_the_components_grow(folder: Path) -> None:
    heading("components", "a plain jump, ns", "× the first row", "whole process to 1%, s")
    (model := folder / "machines.rare").write_text(MACHINES)
    first = 0.0
    for count in (100, 1000, 3000):
        options = ("--set", f"n={count}", "--threads", 1, "--seed", 1)
        plain = process(rarelang_command("run", model, "--only", "mean", "--samples", 1000, *options)).estimates[0]
        whole = process(rarelang_command("run", model, "--only", "p", *options))
        if whole.estimates[0]["status"] != "ok":
            raise SystemExit(f"a run of {count} machines is {whole.estimates[0]['status']}")
        each = 1e9 * plain["seconds"]["sample"] / plain["steps"]
        row(f"{count:,}", each, each / (first := first or each), whole.seconds)


if __name__ == "__main__":
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    compileall.compile_dir(HERE.parent / "rarelang", quiet=1)  # as pip does when it installs
    with tempfile.TemporaryDirectory() as name:
        beside_gillespy2(Path(name))
        beside_storm(Path(name))
        as_the_components_grow(Path(name))
