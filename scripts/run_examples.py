"""Run the Python examples of the manual: each page's blocks in order, in an empty folder.

python scripts/run_examples.py [PAGE ...]
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def program(page: Path) -> str:
    """The page's examples, each on its own line numbers so that a traceback points at the page."""
    text = page.read_text(encoding="utf-8")
    source = ""
    for block in BLOCK.finditer(text):
        source += "\n" * (text.count("\n", 0, block.start(1)) - source.count("\n")) + block[1]
    return source


def passes(page: Path) -> bool:
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder) / f"{page.name}.py"
        script.write_text(program(page), encoding="utf-8")
        result = subprocess.run(
            [sys.executable, script],
            cwd=folder,
            env={**os.environ, "MPLBACKEND": "agg"},
            capture_output=True,
            text=True,
        )
    if result.returncode:
        print(f"FAILED {page.name}\n{result.stderr[-4000:]}", flush=True)
    else:
        print(f"ok     {page.name} ({time.perf_counter() - started:.0f} s)", flush=True)
    return result.returncode == 0


def main() -> int:
    manual = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    pages = [page for page in map(Path, sys.argv[1:] or manual) if program(page)]
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(passes, pages))
    print(f"examples: {results.count(True)} passed, {results.count(False)} failed")
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
