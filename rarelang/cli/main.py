"""The commands. Exit status: 0, all is ok; 1, the model is wrong; 2, the command line is; 3, an estimate is not ok."""

from __future__ import annotations

import functools
import gc
import json
import os
import re
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import click

import rarelang
from rarelang.cli.files import write_whole
from rarelang.errors import ModelError, UsageError

if TYPE_CHECKING:
    from rich.console import Console

    from rarelang.api import Estimator, Model

Command = Callable[..., None]


def _exit(status: int) -> NoReturn:
    """A planner that outran its time may still be inside a library, where an orderly exit could crash it."""
    from rarelang.sampling.engine import PLANNER

    if any(thread.name == PLANNER for thread in threading.enumerate()):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # or the interpreter would search all that it has made for cycles, on its way out
    sys.exit(status)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(message, err=True)
    _exit(status)


def _console() -> Console:
    from rich.console import Console

    return Console(highlight=False)


def _load(path: str, settings: tuple[str, ...]) -> Model:
    params = {name.strip(): value for name, _, value in (setting.partition("=") for setting in settings)}
    try:
        model = rarelang.load(path, params)
    except OSError as error:
        _fail(f"{path}: error: cannot read the model: {(error.strerror or str(error)).lower()}", 2)
    for warning in model.warnings:
        click.echo(warning, err=True)
    return model


def _with_option_names(message: str) -> str:
    """The API complains of `rel_error`, where the user typed `--rel-error`."""
    argument = r"^(rel_error|max_time|samples|seed|threads|workers)(?= must be a (whole number from|number above))"
    return re.sub(argument, lambda match: "--" + match[1].replace("_", "-"), message)


def _on_a_model(command: Command) -> Command:
    """The argument and options that all commands share, and their handling of errors."""

    @click.argument("path", metavar="MODEL", type=click.Path())
    @click.option("--set", "settings", multiple=True, metavar="NAME=VALUE", help="Override a param.")
    @click.option("--only", multiple=True, metavar="ESTIMATE", help="Leave out the other estimates.")
    @click.option("--method", default="auto", show_default=True, metavar="M", help="How to sample: naive, tilt, ...")
    @functools.wraps(command)
    def wrapped(path: str, settings: tuple[str, ...], **options: Any) -> None:
        try:
            command(_load(path, settings), **options)
        except ModelError as error:
            _fail(str(error), 1)
        except UsageError as error:
            _fail(f"error: {_with_option_names(str(error))}", 2)
        except KeyboardInterrupt:
            _fail("interrupted", 130)

    return wrapped


def _estimators(model: Model, only: tuple[str, ...], method: str) -> list[Estimator]:
    return [model.compile(name, method) for name in dict.fromkeys(only) or model.estimates]


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(rarelang.__version__, prog_name="rarelang", message="%(prog)s %(version)s")
def main() -> None:
    """Estimate rare events from a short model.

    Example: rarelang run ruin.rare --set capital=80
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # planning uses small matrices, which threads only slow down
    gc.set_threshold(50_000)  # the compiler makes many small objects that last, so frequent collection finds nothing
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # θ must not stop a run in a narrow code page


@main.command()
@_on_a_model
@click.option("--rel-error", type=float, help="The relative standard error to reach.  [default: 0.01]")
@click.option("--samples", type=float, metavar="N", help="Run exactly this many paths.")
@click.option("--max-time", type=float, default=60, show_default=True, help="Seconds per estimate, planning included.")
@click.option("--seed", type=int, help="The same seed gives the same figures.")
@click.option("--threads", type=int, help="By default, one for each core.")
@click.option("--target", type=click.Choice(["native", "numpy"]), default="native", show_default=True)
@click.option("--workers", type=int, metavar="N", help="Start this many local Dask workers.")
@click.option("--scheduler", metavar="ADDRESS", help="Run on an existing Dask cluster.")
@click.option("--verify", is_flag=True, help="Estimate again by an independent method, and compare.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def run(model: Model, as_json: bool, **options: Any) -> None:
    """Estimate the queries of a model.

    Example: rarelang run ruin.rare --set capital=80 --rel-error 0.001
    """
    from rarelang.estimation import Interrupted

    try:
        results = model.run(progress=True, **options)
        status = 0 if results.ok else 3
    except Interrupted as interruption:
        results, status = interruption.results, 130
    if as_json:
        click.echo(results.to_json())
    else:
        from rarelang.report.terminal import show_results

        show_results(results, _console())
    _exit(status)


@main.command()
@_on_a_model
def check(model: Model, only: tuple[str, ...], method: str) -> None:
    """Report errors, warnings and the verdict on each plan, without estimating.

    Example: rarelang check ruin.rare
    """
    for estimator in _estimators(model, only, method):
        click.echo(f"{estimator.name}: {estimator.method}, {estimator.verdict}")
        for warning in estimator.warnings:
            click.echo(warning, err=True)


@main.command()
@_on_a_model
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def explain(model: Model, only: tuple[str, ...], method: str, as_json: bool) -> None:
    """Show the derivation: structure, cumulant, tilts, choice of method and verdict.

    Example: rarelang explain ruin.rare --only ever
    """
    from rarelang.report.results import FORMAT, strict
    from rarelang.report.terminal import show_explanation

    explanations = [estimator.explain() for estimator in _estimators(model, only, method)]
    if as_json:
        estimates = [each.to_dict() for each in explanations]
        fields = {"format": FORMAT, "model": model.file, "params": strict(model.params), "estimates": estimates}
        click.echo(json.dumps(fields, allow_nan=False))
        return
    for position, explanation in enumerate(explanations):
        if position:
            click.echo("\n")
        show_explanation(explanation, _console())


@main.command(name="compile")
@_on_a_model
@click.option("-o", "--output", type=click.Path(path_type=Path), metavar="FILE", help="By default, standard output.")
def compile_(model: Model, only: tuple[str, ...], method: str, output: Path | None) -> None:
    """Write a standalone Python estimator that needs only NumPy and SciPy.

    Example: rarelang compile ruin.rare -o ruin.py
    """
    from rarelang.api import standalone_source

    if output is not None and output.exists() and (output.suffix == ".rare" or output.samefile(model.file)):
        raise UsageError(f"{output} is a model, and would be lost; choose a name that ends in .py")
    source = standalone_source(_estimators(model, only, method))
    if output is None:
        click.echo(source.encode("utf-8"), nl=False)  # Python reads UTF-8, whatever the terminal shows
        return
    try:
        write_whole(output, source)
    except OSError as error:
        _fail(f"{output}: error: cannot write: {(error.strerror or str(error)).lower()}", 2)
    click.echo(f"wrote {output}", err=True)
