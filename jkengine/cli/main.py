"""The ``jkengine`` command."""

import io
import sys
import threading
import warnings
from typing import Annotated

import typer

import jkengine
from jkengine._errors import InputError, JKError, JKWarning, LongRunWarning
from jkengine.cli import (
    compile_command,
    data_commands,
    decision_commands,
    problem_commands,
    sweep_commands,
)
from jkengine.cli.bench.command import bench
from jkengine.cli.interrupt import end_on_interrupt

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    problem_commands.gap,
    problem_commands.certify,
    problem_commands.solve,
    data_commands.fit,
    data_commands.frontier,
    decision_commands.compare,
    decision_commands.information,
    sweep_commands.sweep,
    sweep_commands.report,
    bench,
):
    app.command()(_command)
app.command("compile")(compile_command.compile_kernels)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"jkengine {jkengine.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """How far from optimal is a decision made under uncertainty? Try: jkengine gap etf14"""


def _reason(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror and not error.filename:
        return error.strerror
    return str(error) or type(error).__name__


def main(arguments: list[str] | None = None) -> None:
    """Exit with 2 for bad input, and with 1 where a solver or the system fails."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None and threading.current_thread() is threading.main_thread():  # The process is ours.
        end_on_interrupt()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JKWarning)  # Results print their own.
            warnings.simplefilter("default", LongRunWarning)
            app(arguments, prog_name="jkengine")
    except (JKError, OSError, MemoryError) as error:
        from jkengine.cli.output import tell

        tell([_reason(error)], "error: ")
        sys.exit(2 if isinstance(error, InputError) else 1)
