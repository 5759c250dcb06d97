import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of real data sets and reference results, which the repository cannot hold."""
    folder = os.environ.get("HARTJAX_SHARED")
    if not folder:
        pytest.skip("set HARTJAX_SHARED to the folder of real data and reference results")
    return Path(folder).resolve()
