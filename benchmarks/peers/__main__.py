"""The error and the intervals of emulate beside a dense GP, Tasmanian and sparse polynomial chaos (PCE)."""

import argparse
from collections.abc import Iterator
from pathlib import Path

from ..cases import SETS, Case, cases_of
from ..harness import arguments, print_table
from . import ours, report
from .cache import PEERS, PeerErrors

_PARTS = ["emulate", "doubling", "regular"]
_QUICK_BUDGET = 24


def _options() -> argparse.Namespace:
    return arguments(
        __doc__,
        set={"choices": list(SETS), "default": "tuning", "help": "the set-aside functions are only for reporting"},
        functions={"nargs": "+", "metavar": "NAME", "help": "default: all of the set"},
        budgets={"nargs": "+", "type": int, "default": [200, 1000], "metavar": "RUNS"},
        skip={"nargs": "+", "choices": _PARTS, "default": [], "help": "parts of our side to leave out"},
        peers={"nargs": "+", "choices": list(PEERS), "default": list(PEERS)},
        cache={"type": Path, "default": Path("build/peers.json"), "help": "the peers' errors; delete it to rerun them"},
        plot={"action": "store_true", "help": "draw error against runs"},
    )


def _chosen_cases(options: argparse.Namespace) -> dict[str, Case]:
    cases = cases_of(options.set)
    if unknown := [name for name in options.functions or [] if name not in cases]:
        raise SystemExit(f"The {options.set} set has no {', '.join(unknown)}. Choose from: {', '.join(cases)}.")
    default = [min(cases, key=lambda name: cases[name].problem.dim)] if options.quick else cases
    return {name: cases[name] for name in options.functions or default}


def _measure(name: str, case: Case, budget: int, peers: PeerErrors, skip: list[str]) -> report.Result:
    problem, floor = case.problem, ours.rounding_level(case.problem)
    return report.Result(
        name,
        case.kind,
        problem.dim,
        budget,
        peers={peer: max(error, floor) for peer, error in peers.of(name, problem, budget).items()},
        adaptive=None if "emulate" in skip else ours.adaptive(problem, budget),
        halved=None if {"emulate", "doubling"} & set(skip) else ours.adaptive(problem, budget // 2),
        regular=None if "regular" in skip else ours.regular(problem, budget),
    )


def main() -> None:
    options = _options()
    cases, budgets = _chosen_cases(options), [_QUICK_BUDGET] if options.quick else sorted(set(options.budgets))
    peers = PeerErrors(None if options.quick else options.cache, options.peers)
    results = []

    def rows() -> Iterator[list]:
        for name, case in cases.items():
            for budget in budgets:
                results.append(_measure(name, case, budget, peers, options.skip))
                yield report.row(results[-1])

    print_table(f"The {options.set} set. Errors are at least {ours.ROUNDING:g} of the spread.", report.HEADER, rows())
    if summary := report.summary_rows(results, budgets):
        header = ["", *(f"{budget:,} runs" for budget in budgets), "all"]
        print_table(f"Summary, with each ratio capped at {report.CAP} either way", header, summary)
    for peer, reason in peers.missing.items():
        print(f"\n{peer} was not run, so the best peer may be understated: {reason}. Install the extra `benchmark`.")
    if options.plot:
        report.plot(results, options.output / f"peers-{options.set}.png")


if __name__ == "__main__":
    main()
