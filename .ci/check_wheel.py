"""Builds the wheel from the source archive and runs the README's example and the script from it, elsewhere."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True, stdout=subprocess.DEVNULL)
    (wheel,) = folder.glob("*.whl")
    site = folder / "site"
    subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, wheel], check=True)
    assert (site / "gpytorch_sparsegrid" / "py.typed").exists()
    assert list((site / "gpytorch_sparsegrid" / "linalg").glob("_compiled*")), "the wheel lacks the compiled back end"
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"gpytorch_sparsegrid", "bin"}

    example = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL))
    example += (
        "assert (covar_module(grid.points) @ grid.points[:, 0]).isfinite().all()"  # large enough to miss the back end
    )
    from_wheel = f"import gpytorch_sparsegrid as package; assert package.__file__.startswith({str(site)!r})\n"
    environment = {**os.environ, "PYTHONPATH": str(site)}
    subprocess.run(
        [sys.executable, "-W", "error:The compiled back end", "-c", from_wheel + example],
        check=True,
        cwd=folder,
        env=environment,
    )
    print(f"{wheel.name} runs the README's example")

    problem = shutil.copytree(ROOT / "examples" / "oscillator", folder / "oscillator") / "problem.toml"
    for arguments in (["run", problem, "--budget", "25"], ["report", problem]):
        subprocess.run([site / "bin" / "gpytorch-sparsegrid", *arguments], check=True, cwd=folder, env=environment)
    assert "What drives" in problem.with_suffix(".html").read_text("utf-8")
    print("and its script goes from the oscillator's problem file to a report")
