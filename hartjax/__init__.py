"""Fast, exact JAX samplers for hierarchical choice models.

The public names load at first use, so that `hartjax --help` need not wait for JAX.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hartjax._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name == "kernels":
            return _import_module("hartjax.kernels")
        if name == "__all__" or not name.startswith("_"):
            api = _import_module("hartjax._api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'hartjax' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*_import_module("hartjax._api").__all__, "kernels"]
