"""How units move against the population: the patterns and timings of section 4.3."""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

NUM_PARTS = 4  # a consistent unit has tasks in each of this many parts of the time


def _differences(units: xr.Dataset) -> Float[np.ndarray, "unit coefficient period"]:
    """The posterior mean of each unit's curve less the population's."""
    return units["mean_weights"].to_numpy() @ units["functions"].to_numpy().T


def _active(observed: Bool[np.ndarray, "unit period"]) -> Bool[np.ndarray, "unit 1 period"]:
    """From a unit's first task to its last. Outside, its curve only drifts back to the mean."""
    begun = observed.cumsum(axis=1) > 0
    not_over = observed[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
    return (begun & not_over)[:, None]


def movements(
    units: xr.Dataset, eta: Float[np.ndarray, " coefficient"], threshold: float, min_slope: float
) -> pd.DataFrame:
    """See `GPDHFit.movements`."""
    difference, observed = _differences(units), units["observed"].to_numpy()
    every, size = np.arange(len(observed)), difference.shape[1]
    start = difference[every, :, observed.argmax(axis=1)]
    end = difference[every, :, -1 - observed[:, ::-1].argmax(axis=1)]
    far, gain = threshold * eta, np.abs(end) - np.abs(start)
    crosses = (start * end < 0) & (np.minimum(np.abs(start), np.abs(end)) > far)
    patterns = {"crossover": crosses, "converging": gain < -far, "diverging": gain > far}

    slopes = np.gradient(difference, axis=-1)
    fastest = np.where(_active(observed), np.abs(slopes), -1).argmax(axis=-1)
    slope = np.take_along_axis(slopes, fastest[..., None], axis=-1)[..., 0]
    steep = np.abs(slope) * units["scale"].to_numpy() > min_slope
    parts = np.array_split(observed, min(NUM_PARTS, observed.shape[1]), axis=1)
    columns = {
        "start": start.ravel(),
        "end": end.ravel(),
        "pattern": np.select(list(patterns.values()), list(patterns), "stable").ravel(),
        "fastest_change": units.get_index("period")[fastest.ravel()].where(steep.ravel()),
        "slope": slope.ravel(),
        "consistent": np.repeat(np.all([part.any(axis=1) for part in parts], axis=0), size),
    }
    index = pd.MultiIndex.from_product([units.get_index("unit"), units.get_index("coefficient")])
    return index.to_frame(index=False).assign(**columns)


def crossovers(units: xr.Dataset) -> pd.DataFrame:
    """See `GPDHFit.crossovers`."""
    above, active = _differences(units) > 0, _active(units["observed"].to_numpy())
    crossed = (above[..., 1:] != above[..., :-1]) & active[..., 1:] & active[..., :-1]
    unit, coefficient, before = np.nonzero(crossed)
    return pd.DataFrame(
        {
            "unit": units.get_index("unit")[unit],
            "coefficient": units.get_index("coefficient")[coefficient],
            "period": units.get_index("period")[before + 1],
            "direction": np.where(above[unit, coefficient, before], "down", "up"),
        }
    )
