import pytest
from support import simulate

import metapop
from metapop.vector import cgroups
from metapop.vector.memory import physical_memory

V1, NO_LIMIT = "memory.limit_in_bytes", 2**63 - 4096


@pytest.fixture
def confine(tmp_path, monkeypatch):
    def set_up(membership, limits, top="/"):
        monkeypatch.setattr(cgroups, "_PROCESS", tmp_path)
        monkeypatch.setattr(cgroups, "_CGROUPS", tmp_path / "sys")
        (tmp_path / "cgroup").write_text(membership)
        (tmp_path / "mountinfo").write_text(f"40 36 0:36 {top} {tmp_path}/sys/memory rw - cgroup cgroup rw\n")
        for name, limit in limits.items():
            (path := tmp_path / "sys" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"{limit}\n")

    physical_memory.cache_clear()
    yield set_up
    physical_memory.cache_clear()


@pytest.mark.parametrize(
    "tree",
    [
        ("0::/\n", {"memory.max": 1000}),
        ("0::/a/b:c\n", {"a/memory.max": 2000, "a/b:c/memory.max": 1000, "other/memory.max": 1}),
        ("0::/job/step/task\n", {"job/memory.max": 1000, "job/step/task/memory.max": "max"}),
        (
            "5:cpu:/x\n4:memory:/job/step\n0::/\n",
            {f"memory/job/{V1}": 1000, f"memory/job/step/{V1}": NO_LIMIT},
        ),
        ("4:cpu,memory:/job\n", {f"memory/{V1}": NO_LIMIT, f"memory/job/{V1}": 1000}),
        ("4:memory:/docker/id\n", {f"memory/{V1}": 1000}, "/docker/id"),
        ("4:memory:/docker/id/job\n", {f"memory/{V1}": 2000, f"memory/job/{V1}": 1000}, "/docker/id"),
    ],
)
def test_the_least_limit_of_a_group_and_those_above_it_holds(confine, tree):
    confine(*tree)
    assert physical_memory() == 1000
    with pytest.raises(metapop.ScenarioError, match="the run needs"):
        simulate()


def test_without_a_limit_the_machine_decides(confine):
    confine("4:memory:/\n0::/\n", {f"memory/{V1}": NO_LIMIT, "memory.max": "max"})
    assert 10**8 < physical_memory() < 10**15
