"""The fit of a hierarchical model: its population, its units, and its predictions."""

from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.special import softmax

from hartjax.data.characteristics import CharacteristicCoding
from hartjax.data.choices import ChoiceData
from hartjax.data.files.table import Table, as_frame
from hartjax.data.ids import match_units
from hartjax.results.base import Fit
from hartjax.results.diagnostics import check_interval, interval_table
from hartjax.results.forest import TreeSums, count_rules
from hartjax.results.observed import restore_characteristics

MAX_SHARE_AT_CAP = 0.02
BATCH = 2**22  # numbers in the largest work array of a prediction


class HierarchicalFit(Fit, kind="hierarchical"):
    """A fitted `HART` or `LinearHB`.

    `posterior` holds every draw of the population's parameters. Units and trees are large, so
    they are kept for evenly spaced draws, on which `expected` and `predict` rest.
    """

    def expected(self, people: Table | None = None) -> xr.DataArray:
        """Δ(z), the mean coefficients of units with these characteristics, for each kept draw.

        `people` has a row per unit or segment, and defaults to the fitted units. The result has
        the dimensions chain, draw, row and coefficient, and its rows bear the table's index.
        """
        frame = self._characteristics if people is None else as_frame(people, "characteristics")
        if not len(frame):
            raise ValueError("The characteristics have no rows. Give one for each unit or segment.")
        mu = self._groups["kept"]["mu"]
        values = self._expected(frame).reshape(*mu.shape, -1).mT
        coords = {**mu.coords, "row": frame.index.to_flat_index().to_numpy()}
        return xr.DataArray(values, coords, ("chain", "draw", "row", "coefficient"), "expected")

    def individual(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Each unit's coefficients: unit, coefficient, mean, sd, lower and upper."""
        table = self._groups["units"].to_dataframe(["unit", "coefficient"]).reset_index()
        bounds = np.quantile(self._kept("theta"), check_interval(interval), axis=0)
        return table.assign(lower=bounds[0].ravel(), upper=bounds[1].ravel())

    def importance(self, *, interval: float = 0.9) -> pd.DataFrame:
        """Which characteristics the trees split on: coefficient, characteristic, mean, sd, ...

        It is the probability of a split for `HART(sparse=True)`, and otherwise the share of the
        splits. A coefficient's own trees also move the later coefficients that correlate with it.
        """
        if "trees" not in self._groups:
            raise ValueError("This fit has no trees. A linear model's slopes are in summary().")
        coding, coefficients = self._characteristic_coding, self.posterior["coefficient"].to_numpy()
        if "split_probability" in self.posterior:
            shares = self.posterior["split_probability"].to_numpy()
        else:
            counts = count_rules(self._groups["trees"], len(coding.variable_names))
            shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
            shares = shares.reshape(1, -1, len(coefficients), counts.shape[1])
        belongs = np.equal.outer(coding.variable_sources, coding.names)
        index = pd.MultiIndex.from_product(
            [coefficients, coding.names], names=["coefficient", "characteristic"]
        )
        return interval_table(shares @ belongs, interval).set_axis(index).reset_index()

    def problems(self) -> list[str]:
        problems, statistics = super().problems(), self._groups["sample_stats"]
        share = float(statistics["trees_at_cap"].mean()) if "trees_at_cap" in statistics else 0
        if share > MAX_SHARE_AT_CAP:
            problems.append(
                f"{share:.0%} of the trees are held back by max_leaves or max_depth, so Δ(z) may "
                "be too simple. Raise both, or raise num_trees."
            )
        return problems

    @property
    def _summary_variables(self) -> tuple[str, ...]:
        """Split probabilities are left to `importance`: most are next to zero, and many."""
        hidden = ("split_probability", "concentration")
        return tuple(name for name in super()._summary_variables if name not in hidden)

    def _probabilities(
        self, tasks: ChoiceData, history: ChoiceData | None
    ) -> Float[np.ndarray, "task alternative"]:
        if history is not None:
            raise ValueError("This fit cannot be updated with a history.")
        arrays = tasks._arrays
        probability = np.empty(arrays.available.shape)
        size = max(1, BATCH // (len(self._factor) * max(arrays.attributes.shape[1:])))
        for start in range(0, tasks.num_tasks, size):
            batch = slice(start, start + size)
            units, of_task = np.unique(arrays.unit[batch], return_inverse=True)
            theta = self._unit_draws(tasks.characteristics.iloc[units])
            utility = arrays.attributes[batch] @ theta.T[of_task]
            utility[~arrays.available[batch]] = -np.inf
            probability[batch] = softmax(utility, axis=1).mean(-1)
        return probability

    def _unit_draws(self, people: pd.DataFrame) -> Float[np.ndarray, "draw coefficient unit"]:
        """θ for the units in the index: their own draws if fitted, or else the population's."""
        position = match_units(self._units, people.index)
        theta, new = self._kept("theta")[:, position].mT, position < 0
        if new.any():
            theta[..., new] = self._expected(people[new]) + self._deviations[..., None]
        return theta

    def _expected(self, people: pd.DataFrame) -> Float[np.ndarray, "draw coefficient row"]:
        mu, coding = self._kept("mu")[..., None], self._characteristic_coding
        if "trees" in self._groups:
            return mu + self._factor @ self._tree_sums(coding.binned(people))
        if "slope" in self.posterior:
            return mu + self._kept("slope") @ coding.linear(people).T.astype(mu.dtype)
        return np.repeat(mu, len(people), axis=-1)

    def _kept(self, name: str) -> Float[np.ndarray, "draw ..."]:
        """A variable at the kept draws, chain after chain."""
        kept = self._groups["kept"]
        values = kept[name] if name in kept else self.posterior[name].sel(draw=kept["draw"])
        return values.to_numpy().reshape(-1, *values.shape[2:])

    @cached_property
    def _factor(self) -> Float[np.ndarray, "draw coefficient coefficient"]:
        sigma = self._kept("sigma")
        return np.linalg.cholesky(sigma.astype(float)).astype(sigma.dtype)

    @cached_property
    def _deviations(self) -> Float[np.ndarray, "draw coefficient"]:
        """L ε in antithetic pairs. All new units share them, so none depends on the others."""
        num_draws, size, _ = self._factor.shape
        half = np.random.default_rng(0).standard_normal((-(-num_draws // 2), 1, size))
        errors = np.concatenate([half, -half], axis=1).reshape(-1, size)[:num_draws]
        return (self._factor @ errors[..., None])[..., 0]

    @cached_property
    def _tree_sums(self) -> TreeSums:
        return TreeSums(self._groups["trees"])

    @cached_property
    def _characteristic_coding(self) -> CharacteristicCoding:
        return CharacteristicCoding.from_dict(self._metadata["characteristics"])

    @property
    def _units(self) -> pd.Index:
        return self._groups["units"].get_index("unit")

    @cached_property
    def _characteristics(self) -> pd.DataFrame:
        return restore_characteristics(self._groups["characteristics"], self._units)
