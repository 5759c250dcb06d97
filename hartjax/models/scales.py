"""The prior's scale for each coefficient, and whether it suits the attribute."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from hartjax.data.choices import ChoiceData
from hartjax.errors import listing, quoted, warn

# How far one prior sd of a coefficient may move utilities within a task, before and after which
# the prior rather than the data would set the heterogeneity.
NARROWEST, WIDEST = 0.02, 5.0


def covariance_scales(
    scale: float | Mapping[str, float], coefficients: Sequence[str]
) -> Float[np.ndarray, " coefficient"]:
    """One number for all coefficients, or some by name and 1 for the rest."""
    if not isinstance(scale, Mapping):
        return np.full(len(coefficients), float(scale))
    if unknown := [name for name in scale if name not in coefficients]:
        raise ValueError(
            f"covariance_scale names {listing(unknown)}, but the coefficients are "
            f"{listing(coefficients, 40)}."
        )
    return np.array([scale.get(name, 1.0) for name in coefficients], float)


def warn_of_scales(data: ChoiceData, variances: Float[np.ndarray, " coefficient"]) -> None:
    """Say which attributes are in units that make nonsense of the prior."""
    attributes, available = data._arrays.attributes, data._arrays.available[..., None]
    ranges = attributes.max(1, where=available, initial=-np.inf)
    ranges -= attributes.min(1, where=available, initial=np.inf)
    for name, gaps, variance in zip(data.coefficients, ranges.T, variances, strict=True):
        gap = np.median(gaps[gaps > 0])
        if NARROWEST <= gap * np.sqrt(variance) / 2 <= WIDEST:
            continue
        power = 10.0 ** np.round(np.log10(gap))
        rescale = (
            f"Divide the column by {power:g}" if power >= 1 else f"Multiply it by {1 / power:g}"
        )
        remedy = rescale if variance == 1 else f"Set its covariance_scale near {power**-2:g}"
        warn(
            f"The prior does not suit the scale of {quoted(name)}: it typically differs by "
            f"{gap:.3g} within a task, while the prior expects its coefficient to differ by about "
            f"{np.sqrt(variance):.3g} between units. That distorts the estimates. {remedy}."
        )
