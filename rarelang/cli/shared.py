"""What the commands share: loading a model, their options, writing files, and how they end."""

from __future__ import annotations

import contextlib
import functools
import gc
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import click

from rarelang.cli import completions
from rarelang.errors import ModelError, UsageError
from rarelang.support.writing import write_whole

if TYPE_CHECKING:
    from rarelang.api import Model

Command = Callable[..., Any]

WRONG_MODEL, WRONG_COMMAND, NOT_OK, INTERRUPTED = 1, 2, 3, 130
OUTPUT = click.Path(path_type=Path, dir_okay=False)


def finish(status: int) -> NoReturn:
    """A task that outran its time may still be inside a library, where an orderly exit could crash it."""
    deadline = sys.modules.get("rarelang.support.deadline")
    if deadline is not None and deadline.has_stray_worker():
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    gc.freeze()  # or the interpreter would search all that it has made for cycles, on its way out
    sys.exit(status)


def fail(message: str, status: int) -> NoReturn:
    click.echo(message, err=True)
    finish(status)


def cannot(path: str | Path, action: str, error: OSError) -> str:
    return f"{path}: error: cannot {action}: {(error.strerror or str(error)).lower()}"


def _with_option_names(message: str) -> str:
    """The API complains of `rel_error`, where the user typed `--rel-error`."""
    argument = r"^([a-z_]+)(?= must be a (whole number from|number above))"
    return re.sub(argument, lambda match: "--" + match[1].replace("_", "-"), message)


@contextlib.contextmanager
def reporting_errors(path: str = "rarelang") -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        fail(str(error), WRONG_MODEL)
    except UsageError as error:
        fail(f"error: {_with_option_names(str(error))}", WRONG_COMMAND)
    except KeyboardInterrupt:
        fail("interrupted", INTERRUPTED)
    except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
        raise
    except Exception as error:
        from rarelang.support import faults

        fail(f"{path}:1:1: error: this broke down ({faults.described(error)}); {faults.ADVICE}", WRONG_MODEL)


def params_of(settings: Iterable[str]) -> dict[str, str]:
    return {name.strip(): value for name, _, value in (setting.partition("=") for setting in settings)}


def _functions_in(file: Path | None) -> dict[str, Any] | None:
    """Runs it as Python would, but not as the main program."""
    if file is None:
        return None
    import runpy
    import traceback

    sys.path.insert(0, str(file.resolve().parent))
    try:
        return runpy.run_path(str(file), run_name="rarelang_functions")
    except (Exception, SystemExit) as error:
        own = [each for each in traceback.extract_tb(error.__traceback__)[1:] if "runpy" not in each.filename]
        lines = [*traceback.format_list(own), *traceback.format_exception_only(error)]
        fail(f"{file}: error: the functions did not load\n{''.join(lines).rstrip()}", WRONG_COMMAND)


def _load(path: str, settings: tuple[str, ...], functions: Path | None, max_time: float | None) -> Model | None:
    """None if the time of a command that samples runs out first."""
    from rarelang.api import load
    from rarelang.running.loading import loaded_within
    from rarelang.running.options import positive

    supplied = _functions_in(functions)
    seconds = math.inf if max_time is None else positive("max_time", max_time)
    try:
        model, spent = loaded_within(seconds, lambda: load(path, params_of(settings), functions=supplied))
    except OSError as error:
        fail(cannot(path, "read the model", error), WRONG_COMMAND)
    if model is None:
        return None
    model._loading = spent
    for warning in model.warnings:
        click.echo(warning, err=True)
    return model


def _options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    return lambda command: functools.reduce(lambda inner, add: add(inner), reversed(decorators), command)


set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="NAME=VALUE",
    shell_complete=completions.params,
    help="Override a param.",
)
only_option = click.option(
    "--only",
    multiple=True,
    metavar="ESTIMATE",
    shell_complete=completions.estimates,
    help="Leave out the other estimates.",
)
method_option = click.option(
    "--method",
    default="auto",
    show_default=True,
    metavar="M",
    shell_complete=completions.methods,
    help="How to sample: naive, tilt, ...",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
seed_option = click.option("--seed", type=int, help="The same seed gives the same figures.")
plan_options = _options(only_option, method_option)
run_options = _options(
    plan_options,
    click.option("--rel-error", type=float, help="The relative standard error to reach.  [default: 0.01]"),
    click.option("--samples", type=float, metavar="N", help="Run exactly this many paths."),
    click.option(
        "--max-time",
        type=float,
        default=60,
        show_default=True,
        help="Seconds per estimate, loading and planning included.",
    ),
    click.option("--max-calls", type=float, metavar="N", help="Points per estimate for extern fns, planning included."),
    seed_option,
    click.option("--threads", type=int, help="By default, one for each core."),
    click.option("--workers", type=int, metavar="N", help="Start this many local Dask workers."),
    click.option("--scheduler", metavar="ADDRESS", help="Run on an existing Dask cluster."),
    click.option("--target", type=click.Choice(["native", "numpy"]), default="native", show_default=True),
    click.option("--verify", is_flag=True, help="Estimate again by an independent method, and compare."),
)


def on_a_model(command: Command, if_too_slow: Command | None = None) -> Command:
    """Loads the model that the first argument names, and reports errors. `if_too_slow` gets its path instead."""

    @click.argument("path", metavar="MODEL", type=click.Path())
    @set_option
    @click.option(
        "--functions",
        type=click.Path(path_type=Path, exists=True, dir_okay=False),
        metavar="FILE.py",
        help="Python that defines the model's extern fns.",
    )
    @functools.wraps(command)
    def wrapped(path: str, settings: tuple[str, ...], functions: Path | None, **options: Any) -> None:
        with reporting_errors(path):
            if (model := _load(path, settings, functions, options.get("max_time"))) is not None:
                command(model, **options)
            elif if_too_slow is not None:
                if_too_slow(path, **options)
            else:
                fail(f"{path}: time ran out while loading the model; raise --max-time", NOT_OK)

    return wrapped


def require_writable(output: Path | None, model: Model) -> None:
    """Before the work is done, so that none is wasted."""
    if output is None:
        return
    if output.exists() and (output.suffix == ".rare" or output.samefile(model.file)):
        raise UsageError(f"{output} is a model, and would be lost; choose another name")
    if output.exists() and any(map(output.samefile, model.files)):
        raise UsageError(f"the model reads {output}, which would be lost; choose another name")
    if not output.parent.is_dir():
        fail(f"{output}: error: cannot write: no such folder", WRONG_COMMAND)


def deliver(content: str | bytes, output: Path | None) -> None:
    if output is None:
        click.echo(
            content.encode("utf-8") if isinstance(content, str) else content, nl=False
        )  # whatever the terminal shows
        return
    try:
        write_whole(output, content)
    except OSError as error:
        fail(cannot(output, "write", error), WRONG_COMMAND)
    click.echo(f"wrote {output}", err=True)
