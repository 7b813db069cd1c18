import os

import pytest

from mcshore_bids import machine
from tests.tiny_scan import save


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Describe a large host's cgroups, as a mapping of files to their content."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    monkeypatch.setattr(machine, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    return lambda files: [save(tmp_path / name, text) for name, text in files.items()]


def test_without_cgroups_the_affinity_decides(host):
    assert machine.available_cores() == 64


def test_an_ancestors_limit_binds_in_cgroup_v2(host):
    host(
        {
            "membership": "0::/job/step\n",
            "job/cpu.max": "150000 100000\n",
            "job/memory.max": "300000000\n",
            "job/step/cpu.max": "max 100000\n",
            "job/step/memory.max": "max\n",
        }
    )
    assert (machine.available_cores(), machine.available_memory_mb()) == (2, 300)


@pytest.mark.parametrize(("quota", "cores"), [("300000", 3), ("-1", 64)])
def test_a_container_in_cgroup_v1(host, quota, cores):
    host(
        {
            "membership": "4:cpu,cpuacct:/docker/abc\n3:memory:/docker/abc\n",
            "cpu/cpu.cfs_quota_us": quota,
            "cpu/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": "200000000",
        }
    )
    assert (machine.available_cores(), machine.available_memory_mb()) == (cores, 200)
