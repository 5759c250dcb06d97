"""`hartjax report`: one HTML page about a saved fit."""

from pathlib import Path

from hartjax.cli.folder import RunFolder, check_output, load_fit, read_json, write_text
from hartjax.cli.runtime import say, use_compilation_cache
from hartjax.errors import counted
from hartjax.report.page import render

HOLDOUT = "holdout_"


def run(fit: Path, out: Path | None, title: str | None, overwrite: bool) -> int:
    source = RunFolder(fit).fit if fit.is_dir() else fit
    if out is None:
        out = fit / "report.html" if fit.is_dir() else fit.with_suffix(".html")
    if out.is_dir():
        raise ValueError(f"{out} is a folder, but --out must name a file, such as report.html.")
    if out.exists() and source.exists() and out.samefile(source):
        raise ValueError(f"The report would replace the fit itself, {out}. Choose another --out.")
    check_output(out, overwrite=overwrite)
    use_compilation_cache()
    fitted = load_fit(fit)
    write_text(out, render(fitted, title=title, scores=_scores(fit), figures={}, interval=0.9))
    problems = fitted.problems()
    verdict = f"has {counted(len(problems), 'problem')}" if problems else "passes its checks"
    say(f"Saved {out}. The fit {verdict}.")
    return 0


def _scores(fit: Path) -> dict[str, float]:
    """Those of a finished run with a holdout."""
    result = read_json(RunFolder(fit).record).get("result") if fit.is_dir() else None
    return {
        key.removeprefix(HOLDOUT): score
        for key, score in (result or {}).items()
        if key.startswith(HOLDOUT)
    }
