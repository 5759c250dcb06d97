"""From the unconstrained scale of the hierarchy to the scale of the likelihood."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxtyping import ArrayLike, Float

# It is hashable, and gives NumPy arrays for NumPy arrays and JAX arrays for JAX arrays.
Transform = Callable[[Float[Any, "coefficient *rest"]], Float[Any, "coefficient *rest"]]


def identity(theta: Float[ArrayLike, "coefficient *rest"]) -> Float[Any, "coefficient *rest"]:
    return theta


def restore_transform(metadata: Mapping[str, Any]) -> Transform:
    """The transform of a hierarchical fit."""
    return identity
