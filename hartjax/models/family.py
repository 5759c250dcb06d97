"""What a hierarchical model asks of the host side of a likelihood."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import xarray as xr

from hartjax.data.choices import ChoiceData
from hartjax.kernels.likelihood import Likelihood
from hartjax.results.hierarchical import HierarchicalFit
from hartjax.sampling.protocol import Chains

Groups = dict[str, xr.Dataset]


class Family(ABC):
    """Which data a likelihood takes, and how it is packed, stored and labelled."""

    data_type: ClassVar[type] = ChoiceData
    has_nuisance: ClassVar[bool] = False  # parameters other than θ

    def check(self, data: Any) -> None:
        """Refuse data that cannot be fitted, quickly and with nothing compiled."""
        data._check_estimable()

    @abstractmethod
    def pack(self, data: Any) -> Likelihood:
        """The data as the kernels take it."""

    def finish(
        self, groups: Groups, metadata: dict[str, Any], chains: Chains, data: Any
    ) -> HierarchicalFit:
        """The fit, from what every hierarchical model keeps and this likelihood's own part."""
        return HierarchicalFit(groups, metadata)
