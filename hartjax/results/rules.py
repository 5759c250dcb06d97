"""Choice rules: from utilities to choice probabilities, and to the likelihood of a history."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hartjax.data.choices import ChoiceData
from hartjax.kernels.arrays import short_max, short_sum

Kept = Callable[[str], Float[np.ndarray, "draw ..."]]  # a fit's variable at its kept draws


class Offers(NamedTuple):
    """What a rule knows of some tasks. One that offers only its first slot is padding."""

    attributes: Float[np.ndarray, "task alternative coefficient"]
    available: Bool[np.ndarray, "task alternative"]
    chosen: Int[np.ndarray, " task"]
    label: Int[np.ndarray, "task alternative"]  # for rules with a parameter per alternative

    def take(self, tasks: Int[np.ndarray, " taken"] | slice) -> Self:
        return self._make(part[tasks] for part in self)


class ChoiceRule(ABC):
    """A subclass is a dataclass, registered as a pytree, of arrays whose first axis is the draw.

    That axis has length one if a single value stands for all draws.
    """

    @abstractmethod
    def probabilities(
        self, utility: Float[np.ndarray, "task alternative draw point"], offers: Offers
    ) -> Float[np.ndarray, "task alternative draw point"]:
        """Each alternative's probability, in NumPy. It may overwrite `utility`."""

    @abstractmethod
    def log_chosen(
        self, lead: Float[Array, "alternative task draw point"], offers: Offers
    ) -> Float[Array, "task draw point"]:
        """The log probability of each choice, in JAX, from utilities less that of the chosen."""

    def offers(self, tasks: ChoiceData) -> Offers:
        """The tasks as this rule reads them."""
        arrays = tasks._arrays
        slots = np.broadcast_to(np.arange(arrays.available.shape[1]), arrays.available.shape)
        return Offers(arrays.attributes, arrays.available, arrays.chosen, slots)

    def at(self, draws: Int[np.ndarray, " draw"]) -> Self:
        """The rule at some of its draws."""
        return jax.tree.map(lambda values: values[draws], self)

    def averaged(self) -> Self:
        """The rule at the posterior mean of its parameters."""
        return jax.tree.map(lambda values: values.mean(0, keepdims=True), self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogitRule(ChoiceRule):
    """The multinomial logit: Wiemann (2025), equation (10)."""

    def probabilities(
        self, utility: Float[np.ndarray, "task alternative draw point"], offers: Offers
    ) -> Float[np.ndarray, "task alternative draw point"]:
        utility[~offers.available] = -np.inf
        utility -= utility.max(axis=1, keepdims=True)
        odds = np.exp(utility, out=utility)
        return np.divide(odds, odds.sum(axis=1, keepdims=True), out=odds)

    def log_chosen(
        self, lead: Float[Array, "alternative task draw point"], offers: Offers
    ) -> Float[Array, "task draw point"]:
        lead = jnp.where(offers.available.T[..., None, None], lead, -jnp.inf)
        top = short_max(lead)
        return -top - jnp.log(short_sum(jnp.exp(lead - top)))


def restore_rule(metadata: Mapping[str, Any], kept: Kept) -> ChoiceRule:
    """The rule of a hierarchical fit, at its kept draws."""
    return LogitRule()
