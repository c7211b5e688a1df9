"""Prints pip constraints that hold each requirement to the lowest version that the project declares."""

import re
from pathlib import Path

declared = (Path(__file__).resolve().parents[1] / "setup.cfg").read_text("utf-8")
for name, version in re.findall(r"^ +([\w-]+)(?:\[\w+\])?>=([\d.]+)", declared, re.MULTILINE):
    print(f"{name}=={version}")
