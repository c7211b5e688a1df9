"""The library's messages name Python arguments as remedies. Here they get those of the command line."""

import re

_REPLACEMENTS = {
    r"tell it with replace=True": "pass --replace",
    r"give NaN(?: for them)?": "withdraw that result with tell --replace and an empty output",
    r"--decimal or decimal=": "--decimal",
    r" or pass grid=": "",
    r'(?:pass|Use) transform="log" or "auto"': 'set transform = "auto" under [outputs], or give fit --transform auto',
    r'transform="(\w+)"': r"the transform \1",
    r", as propose\(model, n\) does": "",
    r",? or raise gpytorch_sparsegrid\.settings\.\w+": "",
    r"Pass distributions that avoid": "Give the inputs distributions that avoid",
    r", or sample more points": "",
}


def for_the_command_line(message: object) -> str:
    text = str(message)
    for pattern, replacement in _REPLACEMENTS.items():
        text = re.sub(pattern, replacement, text)
    return text
