"""Installs the package elsewhere, as a user would, and runs the README's example and the script from there."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
MISSING = "The compiled back end is missing"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--git", action="store_true", help="install the last commit by its URL, in place of a wheel")
parser.add_argument("--no-compiler", action="store_true", help="hide the compiler, and expect one warning about it")
options = parser.parse_args()

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    site = folder / "site"
    compilers = dict.fromkeys(["CC", "CXX"], str(folder / "absent")) if options.no_compiler else {}
    environment = {**os.environ, **compilers}

    def run(*command):
        result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
        if result.returncode:
            sys.exit(f"{result.stdout}{result.stderr}Failed: {command}")
        return result

    if options.git:
        source = f"git+{ROOT.as_uri()}"
    else:
        run(sys.executable, "-m", "build", "--outdir", folder, ROOT)  # by way of the source archive
        (source,) = folder.glob("*.whl")
    run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, source)
    assert (site / "gpytorch_sparsegrid" / "py.typed").exists()
    # Importing would not show a missing module, since the editable install here would supply it.
    modules = [path.relative_to(ROOT) for path in (ROOT / "gpytorch_sparsegrid").rglob("*.py")]
    assert not (missing := [path for path in modules if not (site / path).exists()]), missing
    is_compiled = any((site / "gpytorch_sparsegrid" / "linalg").glob("_compiled*"))
    assert is_compiled != options.no_compiler, f"the back end is {'present' if is_compiled else 'absent'}"
    assert {path.name.split("-")[0] for path in site.iterdir()} == {"gpytorch_sparsegrid", "bin"}

    example = f"import gpytorch_sparsegrid as package; assert package.__file__.startswith({str(site)!r})\n"
    example += "".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL))
    # This product is large enough to miss the back end.
    example += "grid = SparseGrid.regular(70, 3)\nx = grid.points\n"
    example += "assert (SparseGridKernel(MaternKernel(), grid)(x) @ x[:, 0]).isfinite().all()"
    environment["PYTHONPATH"] = str(site)
    messages = run(sys.executable, "-W", f"always:{MISSING}", "-c", example).stderr
    assert messages.count(MISSING) == options.no_compiler, messages
    origin = "The git URL" if options.git else source.name
    print(f"{origin}, {'with' if is_compiled else 'without'} the back end, runs the README's example")

    problem = shutil.copytree(ROOT / "examples" / "oscillator", folder / "oscillator") / "problem.toml"
    run(site / "bin" / "gpytorch-sparsegrid", "run", problem, "--budget", "25")
    run(site / "bin" / "gpytorch-sparsegrid", "report", problem)
    assert "What drives" in problem.with_suffix(".html").read_text("utf-8")
    print("and its script goes from the oscillator's problem file to a report")
