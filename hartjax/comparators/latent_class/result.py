"""A fitted finite mixture."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import log_softmax, logsumexp, softmax

from hartjax.comparators.latent_class import plots
from hartjax.data.choices import ChoiceData
from hartjax.data.ids import match_units
from hartjax.errors import counted, listing, warn
from hartjax.results.base import Fit
from hartjax.results.diagnostics import with_interval
from hartjax.results.hierarchy import check_history
from hartjax.results.preferences import (
    Coefficients,
    Preferences,
    Request,
    batches,
    mean_probabilities,
)
from hartjax.results.rules import ChoiceRule, restore_rule

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TINY = 1e-300


class LatentClassFit(Fit, kind="latent_class"):
    """A fitted `LatentClass`, with its largest class first. Its predictions have no intervals."""

    _learns_from_history = True

    @property
    def num_classes(self) -> int:
        """As given, or as the BIC chose."""
        return len(self._theta)

    @property
    def log_likelihood(self) -> float:
        return float(self._groups["comparison"]["log_likelihood"].loc[self.num_classes])

    @property
    def bic(self) -> float:
        """log(tasks) × parameters − 2 × log-likelihood. Lower is better."""
        return float(self._groups["comparison"]["bic"].loc[self.num_classes])

    def comparison(self) -> pd.DataFrame:
        """Each size that was tried: num_classes, num_parameters, log_likelihood and bic."""
        return self._groups["comparison"].to_dataframe().reset_index()

    def summary(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Each share, coefficient (theta) and error sd: estimate, se, lower and upper."""
        estimates, rows = self._groups["estimates"], {}
        for name in ("share", "theta", "error_sd"):
            pairs = estimates[[name, f"{name}_se"]].to_dataframe(estimates[name].dims)
            for key, *values in pairs.itertuples():
                labels = key if isinstance(key, tuple) else (key,)
                rows[f"{name}[{', '.join(map(str, labels))}]"] = values
        table = pd.DataFrame(rows, ["estimate", "se"]).T.rename_axis("parameter")
        return with_interval(table, interval)

    def membership(self) -> pd.DataFrame:
        """Each unit's probability of each class, given its choices: a column per class."""
        return pd.DataFrame(self._membership, self._units, self._classes)

    def individual(self) -> pd.DataFrame:
        """Each unit's coefficients, averaged over its classes: unit, coefficient, mean and sd."""
        mean = self._membership @ self._theta
        variance = np.einsum("uk,ukc->uc", self._membership, (self._theta - mean[:, None]) ** 2)
        index = pd.MultiIndex.from_product(
            [self._units, self._coding.coefficients], names=["unit", "coefficient"]
        )
        columns = {"mean": mean.ravel(), "sd": np.sqrt(variance).ravel()}
        return pd.DataFrame(columns, index).reset_index()

    def plot_part_worths(self, *, interval: float = 0.9) -> "Figure":
        """Every level's part-worth in the fitted coding, with a panel for each class."""
        return plots.part_worths(self._groups["estimates"], self._coding, interval)

    def problems(self) -> list[str]:
        problems, table, fields = [], self.summary(), self._metadata["model"]["fields"]
        if not self._metadata["converged"]:
            problems.append("The optimiser did not converge. Use fewer classes, or another seed.")
        if len(loose := table.index[table["se"].isna()]):
            problems.append(
                f"The data does not pin down {counted(len(loose), 'estimate')} "
                f"({listing(loose, 3)}), so these have no se. A class may never choose some "
                "level, or two classes may be alike. Predictions hold, but fewer classes are "
                "easier to read."
            )
        if fields["num_classes"] is None and 1 < self.num_classes == fields["max_classes"]:
            problems.append(
                f"The BIC still improves at {self.num_classes} classes. Raise max_classes, or use "
                "a hierarchical model, whose heterogeneity is continuous."
            )
        return problems

    def _probabilities(
        self, tasks: ChoiceData, history: ChoiceData | None
    ) -> Float[np.ndarray, "task alternative"]:
        return mean_probabilities(self._preferences(tasks, Request(history=history)), tasks)

    def _preferences(self, tasks: ChoiceData, request: Request) -> Iterator[Preferences]:
        weights = softmax(self._log_weights(tasks, request), axis=1)
        for some, values in self._classes_in_batches(tasks):
            own = weights[tasks._arrays.unit[some]]
            if request.source == "means":
                means = (own @ self._theta)[..., None, None]
                yield Coefficients(some, means, rule=self._rule)
            else:
                yield Coefficients(some, values, own[:, None], self._rule)

    def _log_evidence(self, tasks: ChoiceData, request: Request) -> float:
        """The log probability of all of each unit's choices together, summed over the units."""
        if request.source == "means":
            chances = mean_probabilities(self._preferences(tasks, request), tasks)
            return float(np.log(chances[np.arange(tasks.num_tasks), tasks._arrays.chosen]).sum())
        joint = self._log_weights(tasks, request) + self._log_likelihoods(tasks)
        return float(logsumexp(joint, axis=1).sum())

    def _log_weights(self, tasks: ChoiceData, request: Request) -> Float[np.ndarray, "unit class"]:
        """The classes' log probabilities, given all that the request allows about each unit."""
        position = match_units(self._units, tasks.units)
        known = (position >= 0) & (request.source != "population")
        shares = self._groups["estimates"]["share"].to_numpy()
        log_weights = np.log(np.where(known[:, None], self._membership[position], shares) + TINY)
        if (history := request.history) is not None:
            check_history(history)
            position = match_units(history.units, tasks.units)
            if history.num_tasks and (position < 0).all():
                warn(
                    f"The history changes nothing: none of its units ({listing(history.units, 3)}) "
                    f"is among the tasks' ({listing(tasks.units, 3)}). Spell the ids alike."
                )
            log_weights[position >= 0] += self._log_likelihoods(history)[position[position >= 0]]
        return log_softmax(log_weights, axis=1)

    def _log_likelihoods(self, data: ChoiceData) -> Float[np.ndarray, "unit class"]:
        totals = np.zeros((data.num_units, self.num_classes))
        for some, values in self._classes_in_batches(data):
            offers = self._rule.offers(data).take(some)
            chances = self._rule.probabilities(Coefficients(some, values).utilities(offers), offers)
            chosen = chances[np.arange(len(some)), offers.chosen, 0]
            np.add.at(totals, data._arrays.unit[some], np.log(chosen + TINY))
        return totals

    def _classes_in_batches(
        self, tasks: ChoiceData
    ) -> Iterator[tuple[np.ndarray, Float[np.ndarray, "task coefficient 1 class"]]]:
        values = self._theta.T[:, None]
        each = self.num_classes * max(tasks._arrays.attributes.shape[1:])
        for some in batches(np.arange(tasks.num_tasks), each):
            yield some, np.broadcast_to(values, (len(some), *values.shape))

    @cached_property
    def _rule(self) -> ChoiceRule:
        estimates = self._groups["estimates"]
        return restore_rule(self._metadata, lambda name: estimates[name].to_numpy()[None])

    @property
    def _theta(self) -> Float[np.ndarray, "class coefficient"]:
        return self._groups["estimates"]["theta"].to_numpy()

    @property
    def _membership(self) -> Float[np.ndarray, "unit class"]:
        return self._groups["units"]["membership"].to_numpy()

    @property
    def _classes(self) -> pd.Index:
        return self._groups["estimates"].get_index("latent_class")

    @property
    def _units(self) -> pd.Index:
        return self._groups["units"].get_index("unit")

    @property
    def _characteristics(self) -> pd.DataFrame:
        return pd.DataFrame(index=self._units)
