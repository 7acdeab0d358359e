"""The commands that sample: run, sweep, plot and simulate."""

from __future__ import annotations

import json
import math
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rarelang.cli import completions
from rarelang.cli.shared import (
    INTERRUPTED,
    NOT_OK,
    OUTPUT,
    WRONG_COMMAND,
    WRONG_MODEL,
    deliver,
    finish,
    json_option,
    on_a_model,
    params_of,
    require_writable,
    run_options,
    seed_option,
)
from rarelang.errors import UsageError

if TYPE_CHECKING:
    from rarelang.api import Model
    from rarelang.report.results import Results


def _show(results: Results, as_json: bool, status: int) -> None:
    if as_json:
        click.echo(results.to_json())
    else:
        from rarelang.report.terminal import show_results

        show_results(results)
    finish(status)


def _run_nothing(path: str, as_json: bool, only: tuple[str, ...], method: str, seed: int | None, **_: Any) -> None:
    from rarelang.running.loading import unloaded
    from rarelang.running.options import picked_seed
    from rarelang.syntax.source import Source

    source = Source.read(Path(path))
    _show(unloaded(source.name, source.text, only, method, picked_seed(seed)), as_json, NOT_OK)


@click.command()
@partial(on_a_model, if_too_slow=_run_nothing)
@run_options
@click.option("--sensitivities", is_flag=True, help="List the elasticity of each estimate in every scalar param.")
@click.option("--plot", "picture", type=OUTPUT, metavar="FILE", help="Draw those elasticities, as png, svg or pdf.")
@json_option
def run(model: Model, as_json: bool, picture: Path | None, **options: Any) -> None:
    """Estimate the queries of a model.

    \b
    Example: rarelang run ruin.rare --set capital=80 --rel-error 0.001
    """
    from rarelang.running.estimate import ClusterLost, Interrupted

    if picture and not options["sensitivities"]:
        raise UsageError("--plot draws the elasticities, and needs --sensitivities; for the event, use rarelang plot")
    kind = _picture_format(picture) if picture else ""
    require_writable(picture, model)
    try:
        results = model.run(progress=True, **options)
        status = 0 if results.ok else NOT_OK
    except Interrupted as interruption:
        results, status = interruption.results, INTERRUPTED
    except ClusterLost as loss:
        click.echo(f"error: {loss}", err=True)
        results, status = loss.results, WRONG_COMMAND
    if picture and any(each.sensitivities for each in results.estimates):
        from rarelang.report.pictures.elasticities import elasticity_figure

        deliver(elasticity_figure(results.estimates).rendered(kind), picture)
    _show(results, as_json, status)


def _picture_format(output: Path) -> str:
    from rarelang.report.pictures.canvas import format_of

    return format_of(output)


@click.command()
@on_a_model
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="NAME=VALUES",
    shell_complete=completions.params,
    help="start:stop:step with both ends, or a list. Twice for a grid.",
)
@click.option("--level", type=float, metavar="P", help="Say where each estimate crosses this.")
@click.option("--csv", "table", type=OUTPUT, metavar="FILE", help="Write a row for each estimate at each point.")
@click.option("--plot", "picture", type=OUTPUT, metavar="FILE", help="Draw the curves, as png, svg or pdf.")
@run_options
@json_option
def sweep(
    model: Model,
    vary: tuple[str, ...],
    level: float | None,
    table: Path | None,
    picture: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Estimate over a range of values of a param.

    \b
    Example: rarelang sweep ruin.rare --vary capital=20:200:10 --plot ruin.png
    """
    from rarelang.report.results import strict
    from rarelang.report.terminal import show_sweep
    from rarelang.running.estimate import ClusterLost, Interrupted

    axes, settings = params_of(vary), params_of(click.get_current_context().params["settings"])
    if len(axes) < len(vary) or axes.keys() & settings:
        raise UsageError("a parameter that varies is named twice, by --vary or --set")
    if level is not None and not math.isfinite(level):
        raise UsageError("--level must be a finite number")
    if table and picture and table.resolve() == picture.resolve():
        raise UsageError("--csv and --plot name the same file")
    kind = picture and _picture_format(picture)
    for output in (table, picture):
        require_writable(output, model)
        if output and output.exists() and any(f'{output.name}"' in values for values in vary):
            raise UsageError(f"--vary reads {output}, which would be lost; choose another name")
    try:
        found = model.sweep(axes, progress=True, **options)
        status = 0 if found.ok else NOT_OK if any(point.estimates for point in found) else WRONG_MODEL
    except Interrupted as interruption:
        found, status = interruption.results, INTERRUPTED
    except ClusterLost as loss:
        click.echo(f"error: {loss}", err=True)
        found, status = loss.results, WRONG_COMMAND
    for error in dict.fromkeys(error for point in found for error in point.errors.values()):
        click.echo(error, err=True)
    if as_json:
        crossings = {} if level is None else {"crossings": strict(list(map(asdict, found.crossings(level))))}
        click.echo(json.dumps(found.to_dict() | crossings, allow_nan=False))
    else:
        show_sweep(found)
        for line in () if level is None else found.describe_crossings(level):
            click.echo(line)
    if any(point.estimates for point in found):
        if table is not None:
            deliver(found.to_csv(), table)
        if picture is not None:
            deliver(found.plot(level).rendered(kind), picture)
    finish(status)


@click.command()
@on_a_model
@click.option("-o", "--output", type=OUTPUT, required=True, metavar="FILE", help="A png, svg or pdf.")
@run_options
def plot(model: Model, output: Path, only: tuple[str, ...], **options: Any) -> None:
    """Draw how the event of one estimate happens, by default the first.

    \b
    Example: rarelang plot ruin.rare -o ruin.png
    """
    if len(set(only)) > 1:
        raise UsageError("a picture shows one estimate; give --only once")
    kind = _picture_format(output)
    require_writable(output, model)
    picture, found = model._pictured(only[0] if only else None, progress=True, **options)
    deliver(picture.rendered(kind), output)
    for warning in found.warnings:
        click.echo(f"{found.name}: {warning}", err=True)
    finish(0 if found.status == "ok" else NOT_OK)


@click.command()
@on_a_model
@click.option("--paths", "--samples", "paths", type=int, default=10, show_default=True, help="How many.")
@click.option("--steps", type=int, help="By default, until the query is decided, within a limit.")
@click.option(
    "--only", metavar="ESTIMATE", shell_complete=completions.estimates, help="That query; by default the first."
)
@seed_option
@click.option("-o", "--output", "--csv", "output", type=OUTPUT, metavar="FILE", help="By default, standard output.")
def simulate(model: Model, output: Path | None, seed: int | None, **options: Any) -> None:
    """Write plain paths as CSV, to check a model.

    \b
    Example: rarelang simulate ruin.rare --paths 5 --steps 100 -o paths.csv
    """
    from rarelang.report.tables import as_csv
    from rarelang.running.options import picked_seed

    require_writable(output, model)
    table = model.simulate(seed=(used := picked_seed(seed)), **options)
    deliver(as_csv(list(table), zip(*(column.tolist() for column in table.values()), strict=True)), output)
    if seed is None:
        click.echo(f"seed {used}", err=True)
