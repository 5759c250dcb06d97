"""`hartjax predict`: score a file of tasks from a saved fit."""

from pathlib import Path
from typing import Any

import hartjax as hj
from hartjax.cli.config import Draft
from hartjax.cli.folder import check_output, load_fit
from hartjax.cli.runtime import say, use_compilation_cache
from hartjax.cli.source import READ_OPTIONS, layout_options, load_data
from hartjax.errors import counted, quoted
from hartjax.results.spreadsheet import write_csv

# The coding comes from the fit, and how one file was saved says nothing of the next.
_FITTED_FILE_ONLY = ("baselines", "coding", "weight", *READ_OPTIONS)


def run(
    fit: Path,
    tasks: Path,
    overrides: list[str],
    history: Path | None,
    config: Path | None,
    out: Path,
    overwrite: bool,
) -> int:
    check_output(out, overwrite=overwrite)
    use_compilation_cache()
    fitted = load_fit(fit)
    layout = _layout(fitted, config).override(overrides)
    for key in layout.overridden:
        if not key.startswith("data.") or key == "data.path":
            raise ValueError(f"{quoted(key)} has no effect here. Only a layout's data keys do.")
    table = fitted.predict(
        _read(layout, tasks, _unanswered(layout)),
        history=None if history is None else _read(layout, history, {}),
    )
    write_csv(table, out)
    say(f"Saved {out}, with {counted(len(table), 'row')}.")
    return 0


def _layout(fit: hj.Fit, config: Path | None) -> Draft:
    if config is not None:
        section = Draft.read(config).check_data()
    elif "config" in fit._metadata:
        section = fit._metadata["config"]["data"]
    else:
        raise ValueError(
            "This fit was saved from Python, so it does not say how your files are laid out. "
            "Add --config with a config whose data section does."
        )
    kept = {key: value for key, value in section.items() if key not in _FITTED_FILE_ONLY}
    return Draft({"data": kept}, Path.cwd())


def _unanswered(layout: Draft) -> dict[str, None]:
    """The keys that spare a file of tasks its answers, in the layouts that can do without."""
    options = layout_options(layout.check_data()["layout"])
    keys = [key for key in ("choice", "outcome") if key in options]
    return {key: None for key in keys if options[key].accepts(type(None))}


def _read(layout: Draft, path: Path, changes: dict[str, None]) -> Any:
    return load_data(layout.check_data() | {"path": str(path)} | changes)
