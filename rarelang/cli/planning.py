"""The commands that only plan: check, explain and compile."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rarelang.cli.shared import deliver, json_option, on_a_model, plan_options, require_writable

if TYPE_CHECKING:
    from rarelang.api import Estimator, Model


def _estimators(model: Model, only: tuple[str, ...], method: str, *, may_solve: bool = True) -> list[Estimator]:
    """The plans that `run` would use. A compiled module must sample."""
    if may_solve:
        return [model._planned(query.name, method, may_solve=True) for query in model._queries(only)]
    simple = [name for name in model.estimates if name not in model._model.composites]
    for name in () if only or not simple else model._model.composites:
        click.echo(f"warning: {name} takes several runs, and is left out of the module", err=True)
    return [model.compile(name, method) for name in dict.fromkeys(only) or simple or model.estimates]


@click.command()
@on_a_model
@plan_options
def check(model: Model, only: tuple[str, ...], method: str) -> None:
    """Report errors, warnings and the verdict on each plan, without estimating.

    \b
    Example: rarelang check ruin.rare
    """
    for estimator in _estimators(model, only, method):
        click.echo(f"{estimator.name}: {estimator.method}, {estimator.verdict}")
        for warning in estimator.warnings:
            click.echo(warning, err=True)


@click.command()
@on_a_model
@plan_options
@json_option
@click.option("--latex", is_flag=True, help="Print LaTeX, for the body of a paper.")
def explain(model: Model, only: tuple[str, ...], method: str, as_json: bool, latex: bool) -> None:
    """Show the derivation: structure, cumulant, tilts, choice of method and verdict.

    \b
    Example: rarelang explain ruin.rare --only ever
    """
    from rarelang.report.results import FORMAT, strict
    from rarelang.report.terminal import show_explanation

    if as_json and latex:
        raise click.UsageError("--json and --latex each choose a form; give only one")
    explanations = [estimator.explain() for estimator in _estimators(model, only, method)]
    if latex:
        click.echo("\n\n".join(each.to_latex() for each in explanations))
        return
    if as_json:
        estimates = [each.to_dict() for each in explanations]
        fields = {"format": FORMAT, "model": model.file, "params": strict(model.params), "estimates": estimates}
        click.echo(json.dumps(fields, allow_nan=False))
        return
    for position, explanation in enumerate(explanations):
        if position:
            click.echo("\n")
        show_explanation(explanation)


@click.command(name="compile")
@on_a_model
@plan_options
@click.option("-o", "--output", type=click.Path(path_type=Path), metavar="FILE", help="By default, standard output.")
def compile_(model: Model, only: tuple[str, ...], method: str, output: Path | None) -> None:
    """Write a standalone Python estimator that needs only NumPy and SciPy.

    \b
    Example: rarelang compile ruin.rare -o ruin.py
    """
    from rarelang.api import standalone_source

    require_writable(output, model)
    deliver(standalone_source(_estimators(model, only, method, may_solve=False)), output)
