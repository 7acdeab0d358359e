"""The `%%rare` cell magic. Its first line takes the options of `rarelang run`."""

from __future__ import annotations

import shlex
import sys
from typing import Any

import click

import rarelang
from rarelang.cli.shared import params_of, run_options, set_option
from rarelang.errors import UsageError


@click.command("%%rare", add_help_option=False)
@click.argument("name", required=False)
@set_option
@run_options
@click.option("--vary", multiple=True)
@click.option("--explain", is_flag=True)
@click.option("--plot", is_flag=True)
@click.option("--no-run", is_flag=True)
def _first_line(**_: Any) -> None:
    """Only its parser is used."""


def _parsed(line: str) -> dict[str, Any]:
    try:
        options = _first_line.make_context("%%rare", shlex.split(line)).params
    except (click.ClickException, ValueError) as error:
        raise UsageError(error.format_message() if isinstance(error, click.ClickException) else str(error)) from None
    if options["name"] is not None and not options["name"].isidentifier():
        raise UsageError(f"the model is kept under a Python name, and {options['name']!r} is none")
    return options


def register(shell: Any) -> None:
    from IPython.core.magic import no_var_expand
    from IPython.display import display

    @no_var_expand  # or IPython would evaluate what stands in braces
    def rare(line: str, cell: str) -> Any:
        """%%rare [NAME] [--set capital=80] [--vary capital=20:200:10] [--explain] [--plot] [--no-run] [options of run]

        Runs the model in the cell, and keeps it under NAME. The value of --set may be the name of a variable.
        """
        options = _parsed(line)
        name, settings, vary, explain, plot, no_run = map(
            options.pop, ("name", "settings", "vary", "explain", "plot", "no_run")
        )
        model = rarelang.loads(cell, {key: shell.user_ns.get(text, text) for key, text in params_of(settings).items()})
        for warning in model.warnings:
            print(warning, file=sys.stderr)
        if name is not None:
            shell.user_ns[name] = model
        for query in model._queries(options["only"]) if explain else ():
            display(model._planned(query.name, options["method"], may_solve=False).explain())
        if no_run:
            return None
        if plot and not vary:
            return model.plot(next(iter(options.pop("only")), None), progress=True, **options)
        found = model.sweep(params_of(vary), progress=True, **options) if vary else model.run(progress=True, **options)
        if plot:
            display(found.plot())  # type: ignore[union-attr]
        return found

    shell.register_magic_function(rare, "cell")
