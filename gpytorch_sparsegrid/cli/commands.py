"""The commands and their options. Nothing heavy is imported until one of them runs."""

import os
import signal
import sys
import warnings
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from .remedies import for_the_command_line

_EXISTING = click.Path(exists=True, dir_okay=False, path_type=Path)
_NEW = click.Path(dir_okay=False, path_type=Path)
_INTERRUPTED = 130
_ON_CAMPAIGNS = ("run", "ask", "tell", "add", "runs", "status")


def _perform(action: str, **options: Any) -> None:
    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        click.echo(f"Warning: {for_the_command_line(message)}", err=True)

    try:
        actions = import_module(".campaigns" if action in _ON_CAMPAIGNS else ".models", __package__)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.showwarning = show
            getattr(actions, action)(**options)
    except BrokenPipeError:
        raise  # click ends quietly on it
    except OSError as error:
        raise click.ClickException(f"{error.strerror}: {error.filename}" if error.filename else str(error)) from error
    except (ValueError, TypeError, RuntimeError, ImportError, MemoryError) as error:
        raise click.ClickException(for_the_command_line(error) or type(error).__name__) from error


def _names(context: click.Context, option: click.Parameter, text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def _count_or_share(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    try:
        return None if text is None else int(text) if text.isdigit() else float(text)
    except ValueError:
        raise click.BadParameter("give a count, or a share of the variance such as 0.999") from None


def _reads_tables(command: Callable) -> Callable:
    decimal = click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal mark, if in doubt.")
    return decimal(click.option("--encoding", help="The table's encoding, if it is not UTF-8 or UTF-16.")(command))


_problem = click.argument("problem", type=_EXISTING)
_budget = click.option("--budget", type=click.IntRange(1), help="The most runs, in place of the problem's.")

_retry = click.option("--retry", is_flag=True, help="Take up the runs that failed earlier again.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="gpytorch-sparsegrid")
def commands() -> None:
    """Emulate an expensive simulator from few runs. PROBLEM is a TOML file; tables are CSV, xlsx or aligned text."""


@commands.command()
@_problem
@_budget
@_retry
@click.option("--workers", type=click.IntRange(1), help="How many runs go at once, in place of the problem's.")
@click.option("--dask", metavar="ADDRESS", help="Run on this Dask scheduler, whose workers must see the same files.")
@click.option("--accept-changes", is_flag=True, help="Resume although the command or the template has changed.")
def run(**options: Any) -> None:
    """Run the problem's command on an adaptive design, and save the model. Call it again to resume."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _perform("run", **options)
    except KeyboardInterrupt:
        click.echo("Stopped. The finished runs are kept, and the same command resumes.", err=True)
        sys.stdout.flush()
        os._exit(_INTERRUPTED)  # not waiting for the threads: each command ends when this process does


@commands.command()
@_problem
@_budget
@_retry
def ask(**options: Any) -> None:
    """Print, as CSV, the points that the campaign is waiting for. Once there are none, save the model."""
    _perform("ask", **options)


@commands.command()
@_problem
@click.argument("table", type=_EXISTING)
@click.option("--replace", is_flag=True, help="Overrule earlier results. A run with no value is withdrawn.")
@_reads_tables
def tell(**options: Any) -> None:
    """Record the results in TABLE, which has the outputs and the run numbers or the inputs."""
    _perform("tell", **options)


@commands.command()
@_problem
@click.argument("table", type=_EXISTING)
@_reads_tables
def add(**options: Any) -> None:
    """Bring the runs in TABLE into the campaign. They may lie anywhere, count as made, and are not repeated."""
    _perform("add", **options)


@commands.command()
@click.argument("source", type=_EXISTING, metavar="PROBLEM_OR_CAMPAIGN")
def runs(**options: Any) -> None:
    """Print the campaign's runs as CSV, even if it is running or the problem file has changed since."""
    _perform("runs", **options)


@commands.command()
@_problem
def status(**options: Any) -> None:
    """Say how far the campaign is and how accurate its model, even if it is running."""
    _perform("status", **options)


@commands.command()
@click.argument("table", type=_EXISTING)
@click.option("--inputs", callback=_names, metavar="A,B", help="The input columns. Text makes labels.")
@click.option("--outputs", callback=_names, metavar="Y,Z", help="The output columns; 'y*' is all that begin with y.")
@click.option("--problem", type=_EXISTING, help="Take the inputs and outputs from this problem file.")
@click.option("--save", type=_NEW, required=True, help="The model file to write.")
@click.option("--transform", type=click.Choice(["auto", "log", "none"]), help="Of the outputs.  [default: auto]")
@click.option(
    "--components", callback=_count_or_share, metavar="N", help="For a field: a count, or a share like 0.999."
)
@click.option("--noisy", is_flag=True, help="Learn the noise of a stochastic simulator.")
@_reads_tables
def fit(**options: Any) -> None:
    """Fit a model to the runs in TABLE, which may be any tool's sparse grid or scattered points."""
    _perform("fit", **options)


@commands.command()
@click.argument("model", type=_EXISTING, metavar="PROBLEM_OR_MODEL")
@click.argument("table", type=_EXISTING)
@click.option("--level", type=click.FloatRange(0, 1, True, True), help="Also print intervals of this probability.")
@_reads_tables
def predict(**options: Any) -> None:
    """Print, as CSV, the inputs in TABLE with each output's mean and standard deviation."""
    _perform("predict", **options)


@commands.command()
@click.argument("source", type=_EXISTING, metavar="PROBLEM_OR_MODEL")
@click.option("--save", type=_NEW, help="The page to write.  [default: beside the source, ending in .html]")
@click.option("--test", type=_EXISTING, help="A table of held-out runs by which to judge the accuracy.")
@_reads_tables
def report(**options: Any) -> None:
    """Write one HTML page: a verdict, the outputs' distributions, the accuracy, what drives them, and failed runs."""
    _perform("report", **options)
