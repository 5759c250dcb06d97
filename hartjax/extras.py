"""Optional dependencies, imported at first use."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of hartjax brings it and how to install that."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        top_level = module.partition(".")[0]
        if (error.name or "").partition(".")[0] != top_level:
            raise
        package = {"sklearn": "scikit-learn"}.get(top_level, top_level.replace("_", "-"))
        raise ModuleNotFoundError(
            f"This needs {package}, from hartjax's extra '{extra}'. Install it with "
            f'`pip install {package}`, or with `pip install ".[{extra}]"` in hartjax\'s folder.',
            name=module,
        ) from None
