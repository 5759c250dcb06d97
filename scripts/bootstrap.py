"""Set up an environment in .venv, then run the demo or the tests. Needs only Python 3.11 or later.

python3 scripts/bootstrap.py demo
python3 scripts/bootstrap.py test [pytest arguments]
"""

import argparse
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
REQUIREMENTS = {"demo": ".", "test": ".[dev]"}


def install(command: str) -> None:
    """Install what `command` needs, unless that was done since pyproject.toml last changed."""
    digest = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = ENVIRONMENT / f"installed-for-{command}"
    if stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing hartjax into {ENVIRONMENT}. This happens once.", flush=True)
    if uv := shutil.which("uv"):
        create = [uv, "venv", "--quiet", "--allow-existing", "--python", sys.executable]
        installer = [uv, "pip", "install", "--python", str(PYTHON)]
    else:
        create = [sys.executable, "-m", "venv"]
        installer = [str(PYTHON), "-m", "pip", "install"]
    run_step([*create, str(ENVIRONMENT)])
    run_step([*installer, "--quiet", "--editable", REQUIREMENTS[command]])
    stamp.write_text(digest)


def run_step(command: list[str]) -> None:
    if subprocess.call(command, cwd=ROOT) != 0:
        sys.exit(f"Set-up failed at: {' '.join(command)}\nMend the cause above, and run it again.")


def run_tests(arguments: list[str]) -> int:
    """Run pytest in two workers, which share one cache of compiled programs."""
    defaults = {
        "JAX_COMPILATION_CACHE_DIR": str(ROOT / ".jax_cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1",
        "OMP_NUM_THREADS": "1",
    }
    # A file goes to one worker, so that the fits in its fixtures are made once.
    pytest = [str(PYTHON), "-m", "pytest", "--numprocesses=2", "--dist=loadfile", *arguments]
    return subprocess.call(pytest, cwd=ROOT, env={**defaults, **os.environ})


def main() -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 (this script is what meets an older Python)
        sys.exit(f"hartjax needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("command", choices=REQUIREMENTS)
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    install(options.command)
    if options.command == "test":
        return run_tests(options.arguments)
    return subprocess.call([str(PYTHON), "-m", "hartjax", "demo", *options.arguments])


if __name__ == "__main__":
    sys.exit(main())
