"""Strict mypy on the source, laid out as it installs.

In the checkout mypy would pass over `adapters/` without a word, so it runs on a merged copy. An
error planted there proves that it sees them.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PLANTED = "asktell/adapters/planted.py"

with tempfile.TemporaryDirectory() as copy:
    shutil.copytree(ROOT / "asktell", Path(copy, "asktell"))
    shutil.copytree(ROOT / "adapters", Path(copy, "asktell/adapters"))
    Path(copy, PLANTED).write_text("number: int = 'text'\n")
    options = ["--config-file", ROOT / "pyproject.toml", "--cache-dir", ROOT / ".mypy_cache"]
    command = [sys.executable, "-m", "mypy", *options, "--no-error-summary", "asktell"]
    result = subprocess.run(command, cwd=copy, capture_output=True, text=True)

lines = result.stdout.splitlines()
real = [line for line in lines if not line.startswith(PLANTED)]
if real or len(lines) != 1:
    sys.exit("\n".join(real) or f"mypy did not see the planted error\n{result.stderr}")
print("mypy: no errors but the planted one")
