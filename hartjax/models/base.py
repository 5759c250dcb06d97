"""The one way in: a model specification and data become a fit."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from hartjax.data.choices import ChoiceData
from hartjax.results.base import Fit
from hartjax.sampling.protocol import SamplerName, Settings

FitT = TypeVar("FitT", bound=Fit, covariant=True)


class Model(ABC, Generic[FitT]):
    """A small frozen specification that knows how to estimate itself."""

    @abstractmethod
    def _fit(self, data: ChoiceData, settings: Settings) -> FitT: ...
