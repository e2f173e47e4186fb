"""The command line. Each command parses, calls the library and prints, and imports the library
only when it runs, so that `--help` answers at once."""

import io
import sys
import warnings
from importlib import import_module
from typing import Annotated

import typer

import lipjax
from lipjax.cli import output, startup, usage
from lipjax.errors import LipjaxError, LipjaxWarning

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for group, examples in usage.COMMANDS.items():
    for name, example in examples.items():
        register = app.command(
            name,
            cls=usage.Grouped,
            rich_help_panel=group,
            epilog=f"Example: lipjax {name} {example}",
        )
        register(import_module(f"lipjax.cli.{name}").command)


def _version(wanted: bool) -> None:
    if wanted:
        print(lipjax.__version__)
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    """Does a policy reach a restless bandit's bound as N grows, how fast, and if not, why?"""


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0, with 2 for bad input, with 1 if cells or the disk failed, or 130 on Ctrl-C."""
    startup.configure()
    for stream in sys.stdout, sys.stderr:
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="replace")  # an old code page lacks some of our symbols
    shown = set()

    def show(message: object, *_: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            output.note(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", LipjaxWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            app(arguments, prog_name="lipjax")
        except LipjaxError as error:
            output.note(f"error: {error}")
            sys.exit(error.exit_code)
