import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "hartjax",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("hartjax")


@pytest.fixture(scope="session")
def shared():
    """The folder with `data/` and `reference/`, which are other people's and not in the project."""
    folder = os.environ.get("HARTJAX_SHARED")
    if not folder:
        pytest.skip("needs real data: set HARTJAX_SHARED to the folder with data/ and reference/")
    if not Path(folder).is_dir():
        pytest.fail(f"HARTJAX_SHARED is {folder!r}, which is not a folder")
    return Path(folder).resolve()
