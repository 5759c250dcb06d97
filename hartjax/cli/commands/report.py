"""`hartjax report`: one HTML page about a saved fit."""

from pathlib import Path

import hartjax as hj
from hartjax.cli.folder import RunFolder, check_output, fit_file, write_text
from hartjax.cli.runtime import say, use_compilation_cache
from hartjax.errors import counted
from hartjax.report.page import render


def run(fit: Path, out: Path | None, title: str | None, overwrite: bool) -> int:
    if out is None:
        out = RunFolder(fit).report if fit.is_dir() else fit.with_suffix(".html")
    check_output(out, [fit_file(fit)], overwrite=overwrite)
    use_compilation_cache()
    fitted = hj.load(fit_file(fit))
    scores = RunFolder(fit).scores() if fit.is_dir() else {}
    write_text(out, render(fitted, title=title, scores=scores, figures={}, interval=0.9))
    problems = fitted.problems()
    verdict = f"has {counted(len(problems), 'problem')}" if problems else "passes its checks"
    say(f"Saved {out}. The fit {verdict}.")
    return 0
