import os

import pytest

from hartjax.sampling import memory, programs
from tests.sampling.toy import Toy, run


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"num_samples": 10**12}, r"180,000\.0 GB is for the draws: lower num_samples"),
        ({"num_chains": 10**12, "num_samples": 1}, "the chains' states: lower num_chains"),
    ],
)
def test_too_large_a_run_is_refused_before_it_compiles(monkeypatch, tmp_path, settings, advice):
    monkeypatch.setattr(programs.Plan, "compiled", None)
    with pytest.raises(MemoryError, match=rf"needs about [\d,.]+ GB of memory, but .*{advice}"):
        run(checkpoint=tmp_path, **settings)
    assert not list(tmp_path.glob("*.npz"))


def test_the_estimate_decides_at_the_limit(monkeypatch):
    needed = 3 * 3 * 400 * 20  # copies, chains, draws and bytes
    monkeypatch.setattr(memory, "host_memory", lambda: needed)
    with pytest.raises(ValueError, match="lower num_samples"):
        run(Toy())
    assert run(Toy(), num_samples=100).draws["x"].shape == (3, 100, 3)


def test_a_jobs_limit_is_found_in_either_kind_of_control_group(tmp_path):
    files = {
        "memory.max": "max",
        "slurm/job_7/memory.max": "4000",
        "slurm/job_7/step_0/memory.max": "max",
        "memory/docker/memory.limit_in_bytes": "3000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory.cgroup_limits("0::/slurm/job_7/step_0\n", tmp_path) == [4000]
    assert memory.cgroup_limits("5:cpu,cpuacct:/docker\n4:memory:/docker\n", tmp_path) == [3000]
    assert 0 < memory.host_memory() <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
