import os
from pathlib import Path
from types import SimpleNamespace

import pytest

import hartjax as hj
from hartjax.cli.main import main

CONFIG = """\
data:
  path: choices.csv
  characteristics: people.csv
  unit: id
  task: task
  choice: chosen
  attributes: [brand, price]
model: {name: linear_hb}
fit: {num_chains: 2, num_warmup: 20, num_samples: 30, num_kept: 10, sampler: random_walk}
"""


@pytest.fixture(scope="module", autouse=True)
def environment(tmp_path_factory):
    """Child processes find this checkout, and share a cache that is not the user's own."""
    cache = os.environ.get("JAX_COMPILATION_CACHE_DIR", tmp_path_factory.getbasetemp() / "cache")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_COMPILATION_CACHE_DIR", str(cache))
        patch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
        patch.setenv("PYTHONPATH", str(Path(hj.__file__).parents[1]), prepend=os.pathsep)
        yield


@pytest.fixture(scope="session")
def panel():
    return hj.simulate_panel(num_units=40, num_tasks=6)


@pytest.fixture(scope="session")
def config(panel, tmp_path_factory):
    """A small simulated study. The space in its folder's name must survive every shell."""
    folder = tmp_path_factory.mktemp("a study")
    panel.choices.to_csv(folder / "choices.csv", index=False)
    panel.characteristics.to_csv(folder / "people.csv", index=False)
    (folder / "study.yaml").write_text(CONFIG)
    return folder / "study.yaml"


@pytest.fixture
def hartjax(capsys):
    """Run a command in this process."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run
