"""Fits that earlier versions wrote, each with the questions put to it then and its answers."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

import hartjax as hj

FOLDER = Path(__file__).parent


@dataclass(frozen=True)
class Case:
    """A fit's file, and beside it a JSON file of `tasks` and of `answers`."""

    path: Path

    @property
    def name(self) -> str:
        return f"{self.path.parent.name}/{self.path.stem}"

    @cached_property
    def fit(self) -> Any:
        return hj.load(self.path)

    @cached_property
    def record(self) -> dict[str, Any]:
        return json.loads(self.path.with_suffix(".json").read_text("utf-8"))

    def tasks(self, *, new: bool = False) -> Any:
        return read_tasks(self.record["tasks"], new=new)


def read_tasks(stored: dict[str, Any], *, new: bool = False) -> Any:
    """A few observed tasks of fitted units or, with `new`, of strangers just like those."""
    table, people = (pd.DataFrame(stored[name]) for name in ("table", "people"))
    if new:
        table["id"], people["id"] = -table["id"], -people["id"]
    reader = hj.PanelData if "outcome" in stored["columns"] else hj.ChoiceData
    characteristics = people if len(people.columns) > 1 else None
    return reader.from_long(table, characteristics=characteristics, **stored["columns"])


def answers(fit: Any, tasks: dict[str, Any] | None) -> dict[str, pd.DataFrame]:
    """What a fit says, by tables with no index."""
    tables = {"summary": fit.summary().reset_index()}
    if tasks is not None:
        tables["predict"] = fit.predict(read_tasks(tasks))
        tables["predict_new"] = fit.predict(read_tasks(tasks, new=True))
    if hasattr(fit, "part_worths"):
        tables["part_worths"] = fit.part_worths().head(2)
    if hasattr(fit, "individual"):
        tables["individual"] = fit.individual([1])
    if hasattr(fit, "amce"):
        tables["amce"] = fit.amce()
    if hasattr(fit, "topics"):
        tables["topics"] = fit.topics(num_words=3)
    return tables


CASES = [Case(path) for path in sorted(FOLDER.glob("format_*/*.nc"))]
