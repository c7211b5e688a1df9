"""Saying how a problem differs from the one that a checkpoint was made for."""

import json

from ...designs.design import Design

_SHOWN = 5


class ChangedProblem(ValueError):
    """``fact`` is the message without its remedy."""

    def __init__(self, fact: str) -> None:
        super().__init__(
            f"{fact} Pass what it was made with. To keep its runs in the changed problem, open it so, and give its "
            "Campaign.runs() to Campaign.add() with a new checkpoint."
        )
        self.fact = fact


def input_changes(old: Design, new: Design) -> list[str]:
    if old.inputs is None or new.inputs is None:
        then, now = (_described(design) for design in (old, new))
        return [] if then == now else [f"it belongs to the {then}, not the {now}"]
    before, after = (json.loads(inputs.to_json()) for inputs in (old.inputs, new.inputs))
    altered = [
        f"the input {name!r} was {json.dumps(before[name])} and is now {json.dumps(spec)}"
        for name, spec in after.items()
        if before.get(name, spec) != spec
    ]
    return altered[:_SHOWN] + name_changes("input", list(before), list(after))


def _described(design: Design) -> str:
    return f"bounds {(design.bounds + 0.0).tolist()}" if design.inputs is None else f"inputs {design.inputs.names}"


def name_changes(kind: str, old: list[str], new: list[str]) -> list[str]:
    before, after = set(old), set(new)
    added = [f"the {kind} {name!r} is new" for name in new if name not in before]
    gone = [f"the {kind} {name!r} is gone" for name in old if name not in after]
    return added[:_SHOWN] + gone[:_SHOWN] or ([] if old == new else [f"the {kind}s are in another order"])
