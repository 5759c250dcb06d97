"""The likelihoods of the hierarchical models. A new one is a kernel file and an entry here."""

from collections.abc import Callable
from typing import Any, Literal

from hartjax.data.choices import ChoiceData
from hartjax.kernels.likelihood import Likelihood
from hartjax.models.checks import check_choice
from hartjax.models.family import Family
from hartjax.models.packing import pack_logit

LikelihoodSpec = Literal["logit", "probit", "normal", "negative_binomial"] | Callable[..., Any]


class LogitFamily(Family):
    def pack(self, data: ChoiceData) -> Likelihood:
        return pack_logit(data._arrays, data.num_units)


FAMILIES: dict[str, Family] = {"logit": LogitFamily()}


def family_of(likelihood: LikelihoodSpec) -> Family:
    """The family that a model's `likelihood` names."""
    check_choice("likelihood", likelihood, FAMILIES)
    return FAMILIES[str(likelihood)]
