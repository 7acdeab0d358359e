"""The commands that help to write a model: examples, fmt and completion."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from rarelang.cli import catalogue, completions
from rarelang.cli.shared import WRONG_COMMAND, WRONG_MODEL, cannot, deliver, finish, reporting_errors
from rarelang.errors import ModelError
from rarelang.support.writing import write_whole


@click.command()
@click.argument("name", required=False, shell_complete=completions.examples)
def examples(name: str | None) -> None:
    """List the examples, or print one to start from.

    \b
    Example: rarelang examples cramer_lundberg > ruin.rare
    """
    if name is None:
        found = catalogue.examples()
        for key, path in found.items():
            click.echo(f"{key:<{max(map(len, found)) + 2}}{catalogue.summary(path)}")
        return
    with reporting_errors():
        path = catalogue.example(name)
    if path.suffix == ".rare" and sys.stdout.isatty():
        from rich.console import Console
        from rich.syntax import Syntax

        from rarelang.syntax.highlighting import RareLexer

        text = path.read_text("utf-8").rstrip()
        Console().print(Syntax(text, RareLexer(), theme="ansi_dark").highlight(text), soft_wrap=True, end="")
    else:
        deliver(path.read_bytes(), None)


def _format(path: Path, check: bool) -> int:
    """The exit status for one file."""
    from rarelang.syntax.formatter import formatted
    from rarelang.syntax.source import Source

    is_piped = str(path) == "-"
    try:
        source = Source.decoded("<stdin>", sys.stdin.buffer.read()) if is_piped else Source.read(path)
        text = formatted(source)
        if is_piped and not check:
            deliver(text.encode(source.encoding), None)
        elif text != source.as_typed:
            if not check:
                write_whole(path, text.encode(source.encoding))
            click.echo(f"{'would format' if check else 'formatted'} {path}", err=True)
            return WRONG_MODEL if check else 0
    except ModelError as error:
        click.echo(str(error), err=True)
        return WRONG_MODEL
    except OSError as error:
        click.echo(cannot(path, "format", error), err=True)
        return WRONG_COMMAND
    return 0


@click.command()
@click.argument("paths", metavar="MODEL...", nargs=-1, required=True, type=click.Path(path_type=Path, allow_dash=True))
@click.option("--check", is_flag=True, help="Change nothing, and exit with 1 if a file would change.")
def fmt(paths: tuple[Path, ...], check: bool) -> None:
    """Lay out models in place. A folder stands for the models in it, and - for standard input.

    \b
    Example: rarelang fmt --check models/
    """
    files = [file for path in paths for file in (sorted(path.rglob("*.rare")) if path.is_dir() else [path])]
    with reporting_errors():
        finish(max((_format(file, check) for file in files), default=0))


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print the script that completes commands, options and a model's names.

    \b
    Example: eval "$(rarelang completion bash)"
    """
    from click.shell_completion import get_completion_class

    script = get_completion_class(shell)
    assert script is not None
    click.echo(script(context.find_root().command, {}, "rarelang", "_RARELANG_COMPLETE").source())
