"""The commands, and how their failures end the process."""

import functools
import os
import sys
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from .. import __version__
from . import signals
from .console import plain_warnings, say
from .convert import convert
from .demo import demo
from .doctor import doctor
from .failures import explanation
from .grid_options import join_spaced_numbers
from .groups import with_groups
from .inspect import inspect
from .reconstruct import reconstruct
from .render import render

app = typer.Typer(
    help="CT reconstruction with implicit neural representations.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, by default the process's own, and exit."""
    words = join_spaced_numbers(sys.argv[1:] if arguments is None else arguments)
    app(args=words, prog_name="inrgrad")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"inrgrad {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _register(command: Callable[..., None]) -> None:
    command = with_groups(command)

    @functools.wraps(command)
    def guarded(**options: Any) -> None:
        try:
            with signals.raising(), plain_warnings():
                command(**options)
        except signals.Stopped as stop:
            say(str(stop))
            raise typer.Exit(128 + stop.number) from None
        except Exception as error:
            message = explanation(error)
            if message is None or os.environ.get("INRGRAD_TRACEBACK"):
                raise
            say(f"error: {message}")
            raise typer.Exit(1) from None

    app.command()(guarded)


_register(reconstruct)
_register(inspect)
_register(render)
_register(convert)
_register(demo)
_register(doctor)
