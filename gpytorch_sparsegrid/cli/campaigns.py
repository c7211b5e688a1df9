"""The commands that work on a problem's campaign."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from shlex import quote
from typing import Any

from .._extras import optional
from ..emulator.analysis.propagate import propagate
from ..emulator.campaign.campaign import Campaign, runs_table
from ..emulator.campaign.changes import ChangedProblem
from ..emulator.campaign.checkpoint import Checkpoint
from ..emulator.campaign.emulate import run_to_the_end
from ..emulator.campaign.engine import Engine, FirstRunsFailed
from ..emulator.campaign.options import CampaignOptions
from ..emulator.campaign.randomness import Seeds
from ..emulator.campaign.worker import Function
from ..emulator.gp import SparseGridGP
from .accuracy import judged
from .console import print_table, save_model, say
from .external.problem import Problem
from .risks import missing_yield, yield_sentence

_ANY_BUDGET = 10**4  # for a command that asks for no points, if the problem has none


@contextmanager
def _with_remedy(problem: Problem) -> Iterator[None]:
    try:
        yield
    except ChangedProblem as error:
        name = quote(str(problem.path))
        campaign = quote(str(problem.path.with_suffix(".campaign")))
        raise ValueError(
            f"{error.fact} Undo that change, or carry the runs over:\n"
            f"  gpytorch-sparsegrid runs {name} > old.csv && mv {campaign} {campaign}.old\n"
            f"  gpytorch-sparsegrid add {name} old.csv"
        ) from None


def _opened(problem: Problem, budget: int, **options: Any) -> Campaign:
    with _with_remedy(problem):
        return Campaign(problem.inputs, budget, problem.beside(".campaign"), **problem.campaign_options(), **options)


def existing(problem: Problem, read_only: bool) -> Campaign:
    """For what needs no budget."""
    if not problem.beside(".campaign").is_file():
        raise ValueError(f"{problem.path} has no campaign yet. Start one with run, ask or add.")
    return _opened(problem, problem.campaign.get("budget", _ANY_BUDGET), read_only=read_only)


def simulated_values(table: Any, problem: Problem) -> Any:
    """The outputs of the runs that worked, from a table of all."""
    return table.iloc[:, 1 + len(problem.inputs) : -1].dropna(how="all").to_numpy()


def _findings(problem: Problem, model: SparseGridGP, table: Any) -> str:
    simulated = simulated_values(table, problem)
    accuracy = judged(model, None, simulated)
    lines = [scores.sentence() for scores in accuracy.by_output(problem.outputs.names)]
    if not accuracy.is_measured:
        lines.append(
            "Too few runs lie off the grid to measure these errors, so they may be much larger. Raise the budget, or "
            "check the model on runs of your own with report --test FILE."
        )
    if reason := missing_yield(problem, simulated):
        lines.append(reason)
    elif problem.limits:
        found = propagate(model, correlations=problem.correlations)
        lines.append(yield_sentence(found, problem))
    return "\n".join(lines)


def _counts(table: Any) -> str:
    return f"The campaign has {len(table):,} runs, of which {table.iloc[:, -1].notna().sum():,} failed."


@contextmanager
def _executor(workers: int | None, dask: str | None) -> Iterator[Executor | None]:
    if dask is not None:
        with optional("distributed", "dask").Client(dask) as client:
            yield client.get_executor(pure=False)
    elif (workers or 1) == 1:
        yield None
    else:
        pool = ThreadPoolExecutor(workers)
        try:
            yield pool
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def run(
    problem: Path, budget: int | None, retry: bool, workers: int | None, dask: str | None, accept_changes: bool
) -> None:
    if workers and dask:
        raise ValueError("A Dask cluster has its own workers. Leave out --workers.")
    read = Problem.read(problem)
    command = read.command()
    options = CampaignOptions(**read.campaign_options(), retry_failed=retry, rounding=read.rounding())
    with _with_remedy(read):
        engine = Engine(read.inputs, read.budget(budget), read.beside(".campaign"), options)
    with closing(engine):
        read.identity().claim(engine.record, read.beside(".campaign"), accept_changes)
        seeds = Seeds.of(command, stochastic=False)  # the program has a process of its own
        called = Function(command, False, seeds, read.inputs, read.outputs.names, None, None)
        with _executor(workers or read.simulator.get("workers"), dask) as executor:
            try:
                model = run_to_the_end(engine, called, executor, None, progress=True)
            except FirstRunsFailed as error:
                first = {name: terms[0] for name, terms in read.inputs.terms(engine.plan.points()[:1]).items()}
                raise FirstRunsFailed(f"{error}\n{command.as_run(first)}") from None
    save_model(model, read.beside(".npz"))
    say(_findings(read, model, runs_table(engine.record)))


def ask(problem: Path, budget: int | None, retry: bool) -> None:
    read = Problem.read(problem)
    with _opened(read, read.budget(budget), retry_failed=retry, rounding=read.rounding()) as campaign:
        print_table(points := campaign.ask())
        if not len(points):
            say("The campaign is over.")
            save_model(model := campaign.model(), read.beside(".npz"))
            say(_findings(read, model, campaign.runs()))


def tell(problem: Path, table: Path, **options: Any) -> None:
    with existing(Problem.read(problem), read_only=False) as campaign:
        count = campaign.tell(table, **options)
        say(f"Recorded {count:,} new results. {_counts(campaign.runs())}")


def add(problem: Path, table: Path, **reading: Any) -> None:
    read = Problem.read(problem)
    with _opened(read, read.campaign.get("budget", _ANY_BUDGET), rounding=read.rounding()) as campaign:
        count = campaign.add(table, **reading)
        say(f"Added {count:,} runs. {_counts(campaign.runs())}")


def runs(source: Path) -> None:
    with open(source, "rb") as file:
        path = source if file.read(6) == b"SQLite" else source.with_suffix(".campaign")
    if not path.is_file() or (record := Checkpoint(path, None, read_only=True)).plan is None:
        raise ValueError(f"{source} has no campaign yet. Start one with run, ask or add.")
    print_table(runs_table(record))


def status(problem: Path) -> None:
    read = Problem.read(problem)
    with existing(read, read_only=True) as campaign:
        table = campaign.runs()
        budget = f" Its budget is {read.campaign['budget']:,}." if "budget" in read.campaign else ""
        print(_counts(table) + budget, flush=True)
        if len(simulated_values(table, read)) > 1:
            print(_findings(read, campaign.model(), table))
