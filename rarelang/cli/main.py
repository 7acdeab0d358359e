"""The program. Exit status: 0, all is ok; 1, the model is wrong; 2, the command line is; 3, an estimate is not ok."""

from __future__ import annotations

import atexit
import contextlib
import gc
import os
import sys

import click

import rarelang
from rarelang.cli.converting import convert
from rarelang.cli.editing import completion, examples, fmt
from rarelang.cli.estimating import plot, run, simulate, sweep
from rarelang.cli.planning import check, compile_, explain


@click.group(
    commands=[run, sweep, plot, simulate, check, explain, compile_, convert, examples, fmt, completion],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(rarelang.__version__, prog_name="rarelang", message="%(prog)s %(version)s")
def main() -> None:
    """Estimate rare events from a short model.

    \b
    Example: rarelang examples cramer_lundberg > ruin.rare
             rarelang run ruin.rare --set capital=80
    """
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # planning uses small matrices, which threads only slow down
    gc.set_threshold(200_000)  # the compiler makes many small objects that last, so frequent collection finds nothing
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # θ must not stop a run in a narrow code page


def program() -> None:
    """As `main`, but it does not take the interpreter apart on its way out, which would add a fortieth of a second."""
    status: list[int] = []
    sys.modules.setdefault("interegular", None)  # type: ignore[arg-type]  # only for lark's check of a grammar

    @atexit.register  # first, so that it runs after the libraries' own handlers
    def leave() -> None:
        with contextlib.suppress(OSError, ValueError, IndexError):
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(status[0])

    try:
        main(prog_name="rarelang")
    except SystemExit as end:
        status += [end.code] if isinstance(end.code, int) else []
        raise
