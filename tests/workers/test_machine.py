import pytest

from beam_meb.workers import machine


@pytest.mark.parametrize(
    ("files", "cores", "processes"),
    [
        ({}, 64, 64),
        ({"cpu.max": "max 100000", "memory.max": "max"}, 64, 64),
        ({"cpu.max": "250000 100000"}, 3, 3),
        ({"a/cpu.max": "400000 100000", "a/b/cpu.max": "max 100000"}, 4, 4),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64, 64),
        ({"a/b/memory.max": str(4 << 30)}, 64, 7),
        ({"memory/memory.limit_in_bytes": str(1 << 29)}, 64, 1),
    ],
)
def test_a_containers_limits_count(tmp_path, monkeypatch, files, cores, processes):
    for name, content in {**files, "own": "0::/a/b"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(machine, "cores", machine.cores.__wrapped__)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(machine.os, "sysconf", lambda _: 1 << 20)
    assert (machine.cores(), machine.worker_processes()) == (cores, processes)
