"""The `cpet` command."""

from __future__ import annotations

import importlib
import io
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from cpet_gym.support.errors import InputError
from cpet_gym.support.text import printable
from evaluation.cli import commands
from evaluation.cli.output import complain
from evaluation.cli.overview import Overview
from evaluation.support.console import SPELL
from evaluation.support.errors import RunError


def build_app() -> typer.Typer:
    """One subcommand for each module of `commands`, named after it."""
    app = typer.Typer(
        cls=Overview,
        help="Find the best treatment when you can only encourage one.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for found in pkgutil.iter_modules(commands.__path__):
        app.command(found.name)(
            importlib.import_module(f"{commands.__name__}.{found.name}").command
        )
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run `cpet`. Bad input exits with status 2 and one message; a disk or worker fault, 3."""
    for stream in (sys.stdout, sys.stderr):
        # A legacy code page has no Γ or δ, which is no reason to lose a result.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=SPELL)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            build_app()(args=arguments, prog_name="cpet")
        except (InputError, RunError) as error:
            complain(f"error: {error}")
            sys.exit(2 if isinstance(error, InputError) else 3)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print("warning:", printable(message), file=sys.stderr)
