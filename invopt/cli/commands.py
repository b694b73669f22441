"""The commands, and the flags that each takes.

A command's module is imported only when it runs, so that --help is quick.
"""

from __future__ import annotations

import contextlib
import errno
import gc
import inspect
import os
import sys
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from types import MappingProxyType
from typing import Annotated, Any, NamedTuple, get_type_hints

import typer
from typer import Argument, Option

from invopt.cli.flags import NO_OPTIMUM, UNUSABLE, Flags, output_option
from invopt.errors import InputError, SolveError
from invopt.files.guard import guarded
from invopt.version import VERSION


class Command(NamedTuple):
    name: str
    help: str
    module: str
    """In this folder. Its function of the command's name takes the `Flags`."""
    flags: str
    """Fields of `Flags`, in the order of the help."""
    required: str = "file"
    spelled: Mapping[str, Any] = MappingProxyType({})
    """The flags that this command spells or explains in its own way."""


def _optional_argument(help_text: str) -> Any:
    return Annotated[str | None, Argument(help=help_text)]


_READING = "columns joins keys where time_zone encoding sheet decimal repeated_columns"
_READING_SALES = "columns where time_zone encoding sheet decimal date_order"
_READING_ITEM = "where time_zone encoding"
_SALES_FLAG = Option("--sales", metavar="SALES", help="As for fit; or else the store's own.")

COMMANDS = (
    Command(
        "solve",
        "Find the best policy for an item, for each row of a table, or for a portfolio.",
        "solving",
        "file sets constraints as_json output details on_order formulation workers scheduler "
        f"verify time_limit prove resume {_READING}",
    ),
    Command(
        "fit",
        "Estimate each product's demand from sales records, as a table that solve takes.",
        "fitting",
        f"sales as_json output {_READING_SALES}",
        required="sales",
    ),
    Command(
        "forecast",
        "Forecast each product's coming days from sales records, as a table that a store takes.",
        "fitting",
        f"sales periods events as_json output {_READING_SALES}",
        required="sales",
    ),
    Command(
        "replay",
        "Show what the reorder rule would have earned on your sales, beside a plain habit.",
        "replaying",
        f"file sales events sets as_json output formulation workers {_READING} date_order",
        spelled={
            "sales": Annotated[Path | None, _SALES_FLAG],
            "output": Annotated[
                Path | None, output_option("A table, JSON, PNG, SVG, PDF or HTML.")
            ],
        },
    ),
    Command(
        "sensitivity",
        "Change parameters by percentages, and solve again.",
        "solving",
        "file parameters steps together as_json output plot sets constraints formulation "
        f"{_READING_ITEM}",
    ),
    Command(
        "plot",
        "Draw one item's best policy.",
        "solving",
        f"file output kind sets constraints formulation {_READING_ITEM}",
        required="file output",
        spelled={"output": Annotated[Path, output_option("PNG, SVG or PDF.")]},
    ),
    Command(
        "report",
        "Write one self-contained page that explains the answer.",
        "solving",
        f"file output sets constraints formulation workers verify time_limit prove {_READING}",
        required="file output",
        spelled={"output": Annotated[Path, output_option("The HTML page to write.")]},
    ),
    Command(
        "reproduce",
        "Audit the papers' numerical examples and tables.",
        "shipped",
        "formulation as_json",
        spelled={"formulation": _optional_argument("One paper; all five if left out.")},
    ),
    Command(
        "describe",
        "A formulation's parameters, symbols, units, quantities and cases.",
        "shipped",
        "formulation",
        spelled={"formulation": _optional_argument("Lists them all if left out.")},
    ),
    Command(
        "example", "List the shipped instances, or print one to start from.", "shipped", "name"
    ),
)


def _function(command: Command) -> Callable[..., None]:
    """A function that runs the command, with the signature from which Typer learns its flags."""

    def run(**values: Any) -> None:
        module = import_module(f"invopt.cli.{command.module}")
        _freeze_libraries()
        getattr(module, command.name)(Flags(**values))

    annotations = get_type_hints(Flags, include_extras=True) | dict(command.spelled)
    parameters = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=(
                inspect.Parameter.empty
                if name in command.required.split()
                else getattr(Flags, name)
            ),
            annotation=annotations[name],
        )
        for name in command.flags.split()
    ]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


@cache
def _freeze_libraries() -> None:
    """The libraries' own objects never need scanning for garbage, now or at exit."""
    gc.freeze()


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"invopt {VERSION}")
        raise typer.Exit


def _invopt(
    context: typer.Context,
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """How much to order or make, how often, and at what price, for stock that spoils."""
    context.with_resource(guarded())


app = typer.Typer(
    callback=_invopt, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
)
for _command in COMMANDS:
    app.command(_command.name, help=_command.help)(_function(_command))


def main() -> None:
    """Run the command line, and turn its faults into messages and exit statuses."""
    for stream in (sys.stdout, sys.stderr):  # A pipe on Windows cannot hold the papers' symbols.
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    try:
        try:
            app(prog_name="invopt")
        finally:
            sys.stdout.flush()
    except InputError as error:
        _stop(str(error), UNUSABLE)
    except SolveError as error:
        _stop(str(error), NO_OPTIMUM)
    except MemoryError:
        _stop("There is not enough memory for this file. Split it.", UNUSABLE)
    except OSError as error:
        if error.errno not in (errno.EPIPE, errno.ENOSPC, errno.EFBIG):
            raise
        with contextlib.suppress(OSError):  # Or Python would try to write the rest at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if error.errno != errno.EPIPE:
            _stop(f"The output cannot be written ({error.strerror}). Make room for it.", UNUSABLE)


def _stop(message: str, status: int) -> None:
    from invopt.cli.running import tell

    tell(message)
    sys.exit(status)
