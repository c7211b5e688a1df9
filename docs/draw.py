"""Runs the tutorials and keeps their pictures."""

import os
import re
import shutil
import tempfile
from contextlib import chdir
from pathlib import Path

DOCS = Path(__file__).resolve().parent
os.environ["MPLBACKEND"] = "Agg"

for page in sorted(DOCS.glob("tutorial-*.md")):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
        for picture in Path().glob("tutorial-*.png"):
            shutil.copy(picture, DOCS / "figures")
