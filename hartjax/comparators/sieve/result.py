"""A fitted varying-coefficient logit."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from hartjax.comparators.sieve.basis import Polynomial
from hartjax.data.characteristics import CharacteristicCoding
from hartjax.data.choices import ChoiceData
from hartjax.data.files.table import Table, as_frame
from hartjax.data.ids import match_units
from hartjax.errors import HartjaxWarning, warn
from hartjax.results.base import Fit
from hartjax.results.diagnostics import with_interval
from hartjax.results.observed import restore_characteristics
from hartjax.results.preferences import (
    Coefficients,
    Preferences,
    Request,
    batches,
    mean_probabilities,
)


class VCSieveFit(Fit, kind="vc_sieve"):
    """A fitted `VCSieve`. It holds point estimates, so its predictions have no intervals."""

    @property
    def penalty(self) -> float:
        """The ridge penalty, as given or as tuned."""
        return self._metadata["penalty"]

    def summary(self, *, interval: float = 0.9) -> pd.DataFrame:
        """The average of each coefficient over the units: estimate, se, lower and upper."""
        table = self._groups["estimates"][["estimate", "se"]].to_dataframe()
        return with_interval(table, interval)

    def expected(self, people: Table | None = None) -> xr.DataArray:
        """θ(z) for each row of characteristics, or for the fitted units: (row, coefficient)."""
        frame = self._characteristics if people is None else as_frame(people, "characteristics")
        coords = {
            "row": frame.index.to_flat_index().to_numpy(),
            "coefficient": list(self._coding.coefficients),
        }
        return xr.DataArray(self._theta(frame), coords, ("row", "coefficient"), "expected")

    def problems(self) -> list[str]:
        if self._metadata["converged"]:
            return []
        return [
            "The optimiser did not converge, probably because some choices can be predicted "
            "perfectly. Raise penalty, or use fewer characteristics."
        ]

    def _probabilities(
        self, tasks: ChoiceData, history: ChoiceData | None
    ) -> Float[np.ndarray, "task alternative"]:
        return mean_probabilities(self._preferences(tasks, Request(history=history)), tasks)

    def _preferences(self, tasks: ChoiceData, request: Request) -> Iterator[Preferences]:
        if request.history is not None:
            warn("VCSieve predicts from characteristics alone: it ignores history.", HartjaxWarning)
        units, owner = np.unique(tasks._arrays.unit, return_inverse=True)
        people = tasks.characteristics.iloc[units]
        position = match_units(self._characteristics.index, people.index)
        stored = (position >= 0) & people.isna().all(axis=1).to_numpy()
        theta = np.empty((len(people), len(tasks.coefficients)))
        theta[stored] = self._theta(self._characteristics.iloc[position[stored]])
        if not stored.all():
            theta[~stored] = self._theta(people[~stored])
        for some in batches(
            np.arange(tasks.num_tasks), int(np.prod(tasks._arrays.attributes.shape[1:]))
        ):
            yield Coefficients(some, theta[owner[some], :, None, None])

    def _log_evidence(self, tasks: ChoiceData, request: Request) -> float:
        """Without unobserved heterogeneity, a unit's choices are independent."""
        probability = self._probabilities(tasks, None)
        return float(np.log(probability[np.arange(tasks.num_tasks), tasks._arrays.chosen]).sum())

    def _theta(self, people: pd.DataFrame) -> Float[np.ndarray, "row coefficient"]:
        centred = CharacteristicCoding.from_dict(self._metadata["characteristics"]).linear(people)
        polynomial = Polynomial.restore(self._groups["polynomial"])
        constant, slope = (self._groups["estimates"][x].to_numpy() for x in ("constant", "slope"))
        theta = np.empty((len(people), len(constant)))
        for some in batches(np.arange(len(people)), len(polynomial.first) + 1):
            theta[some] = constant + polynomial(centred[some]) @ slope.T
        return theta

    @cached_property
    def _characteristics(self) -> pd.DataFrame:
        units = self._groups["units"].get_index("unit")
        return restore_characteristics(self._groups["characteristics"], units)
