"""The head of a report: whether the fit can be trusted, and on what evidence."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from hartjax.errors import counted
from hartjax.report import markup
from hartjax.report.markup import Html
from hartjax.results.base import Fit
from hartjax.results.summary import MAX_R_HAT, MIN_ESS

_COLUMNS = ["Check", "Found", "Wanted", "Result"]


def verdict(fit: Fit) -> Html:
    """Every problem of the fit with its advice, or else what passing does and does not mean."""
    if problems := fit.problems():
        title = f"Do not rely on this fit yet: {counted(len(problems), 'problem')}"
        advice = markup.element("ul", (markup.text("li", problem) for problem in problems))
        return markup.element("section", [markup.text("h2", title), advice], "verdict unsound")
    parts = [markup.text("h2", "This fit passes its checks"), markup.text("p", _meaning(fit))]
    return markup.element("section", parts, "verdict sound")


def checks(fit: Fit) -> pd.DataFrame:
    """The figures behind the verdict on a sampler's draws."""
    rows = [(*row, "passed" if ok else "FAILED") for *row, ok in _checks(fit)]
    return pd.DataFrame(rows, columns=_COLUMNS)


def _meaning(fit: Fit) -> str:
    if "posterior" not in fit._groups:
        found = "The estimation ended without a warning."
    elif fit.posterior.sizes["chain"] > 1:
        found = "The chains agree, and hold enough draws for the estimates below."
    else:
        found = (
            "The two halves of the chain agree, and hold enough draws for the estimates below. "
            "A single chain can miss a fault that several would show."
        )
    return f"{found} Whether the model suits the data is another matter: test it on a holdout."


def _checks(fit: Fit) -> Iterator[tuple[str, str, str, bool]]:
    r_hat, ess = (fit._convergence[name].dropna() for name in ("r_hat", "ess"))
    yield (
        "Largest R-hat",
        f"{r_hat.max():.3f}, for {r_hat.idxmax()}" if len(r_hat) else "undefined",
        f"at most {MAX_R_HAT}",
        r_hat.max() <= MAX_R_HAT,
    )
    yield (
        "Smallest effective sample size",
        f"{int(ess.min()):,}, for {ess.idxmin()}" if len(ess) else "undefined",
        f"at least {MIN_ESS}",
        ess.min() >= MIN_ESS,
    )
    statistics = fit._groups.get("sample_stats", xr.Dataset())
    if "diverging" in statistics:
        count = int(statistics["diverging"].sum())
        found = f"{count:,} of {statistics['diverging'].size:,}"
        yield "Divergent transitions", found, "none", count == 0
