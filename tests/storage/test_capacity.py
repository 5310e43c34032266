import os

import pytest

from earmark.storage.capacity import usable_cores

GIB = 1 << 30


def version_1(quota=-1, memory=9223372036854771712, mount="cpu,cpuacct", group=""):
    """A container sees its own group at the top, whatever /proc calls it."""
    return {
        "proc/self/cgroup": "6:cpuset:/pods/a\n5:cpu,cpuacct:/pods/a\n4:memory:/pods/a\n0::/\n",
        f"sys/fs/cgroup/{mount}/{group}cpu.cfs_quota_us": f"{quota}\n",
        f"sys/fs/cgroup/{mount}/{group}cpu.cfs_period_us": "100000\n",
        f"sys/fs/cgroup/memory/{group}memory.limit_in_bytes": f"{memory}\n",
    }


def version_2(quota="max", memory="max", own="", group=""):
    return {
        "proc/self/cgroup": f"0::/{own}\n",
        f"sys/fs/cgroup/{group}cpu.max": f"{quota} 100000\n",
        f"sys/fs/cgroup/{group}memory.max": f"{memory}\n",
    }


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({}, 64),
        (version_1(), 64),
        (version_2(), 64),
        (version_1(400_000), 4),
        (version_1(250_000, mount="cpu"), 3),
        (version_1(400_000, group="pods/a/"), 4),
        (version_1(200_000, group="pods/") | version_1(group="pods/a/"), 2),
        (version_2(25_000), 1),
        (version_2(9_900_000), 64),
        (version_2(300_000, own="slice/job", group="slice/"), 3),
        (version_1(memory=8 * GIB), 3),
        (version_2(400_000, 8 * GIB), 3),
        (version_2(400_000, 12 * GIB), 4),
        (version_2(memory=GIB // 2), 1),
    ],
)
def test_workers_fit_the_tightest_limit(tmp_path, monkeypatch, files, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert usable_cores(tmp_path) == cores
