"""Install from a wheel, an sdist and a git URL, with no extras, and use each outside the checkout.

The wheel goes beside the oldest dependencies that pyproject.toml allows. Give another interpreter
as the argument to check the sdist and the git URL on that.
"""

import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PYTHON = sys.argv[1] if len(sys.argv) > 1 else sys.executable
REQUIRED = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]

USE = """
import importlib.metadata, pkgutil
import asktell as at, asktell.adapters
from asktell.testing import check_method

installed = {d.metadata["Name"].lower() for d in importlib.metadata.distributions()}
assert installed - {"pip", "setuptools"} == {"asktell", "attrs", "msgpack", "numpy"}, installed
for name in at.methods.names():
    check_method(name, "reload", "limits")
for module in pkgutil.walk_packages(asktell.adapters.__path__, "asktell.adapters."):
    try:
        importlib.import_module(module.name)
    except at.MissingExtra as error:
        assert "pip install" in str(error)
"""


def run(*command: object, cwd: str) -> None:
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"{command} failed:\n{result.stdout[-3000:]}{result.stderr[-3000:]}")


with tempfile.TemporaryDirectory() as folder:
    run(sys.executable, "-m", "build", "--outdir", "dist", ROOT, cwd=folder)
    oldest = [requirement.replace(">=", "==") for requirement in REQUIRED]
    sources = {
        "wheel": (sys.executable, [*Path(folder).glob("dist/*.whl"), *oldest]),
        "sdist": (PYTHON, [*Path(folder).glob("dist/*.tar.gz")]),
        "git": (PYTHON, [f"git+{ROOT.as_uri()}"]),
    }
    for name, (python, requirements) in sources.items():
        scripts = Path(folder, name, "bin")
        run(python, "-m", "venv", name, cwd=folder)
        run(scripts / "python", "-m", "pip", "install", *requirements, cwd=folder)
        run(scripts / "python", "-c", USE, cwd=str(scripts.parent))
        run(scripts / "asktell", "demo", cwd=str(scripts.parent))
        print(f"{name}: installs, and runs every method and the demo")
