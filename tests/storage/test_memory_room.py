import pytest

from earmark.storage.capacity import page_cache_room

MACHINE = {"proc/meminfo": "MemTotal: 900 kB\nMemAvailable: 500 kB\nHugePages_Total: 0\n"}
VERSION_2 = {
    "proc/self/cgroup": "0::/pod/worker\n",
    "sys/fs/cgroup/pod/worker/memory.max": "max\n",
    "sys/fs/cgroup/pod/memory.max": "1000\n",
    "sys/fs/cgroup/pod/memory.current": "900\n",
    "sys/fs/cgroup/pod/memory.stat": "anon 400\nshmem 200\nactive_file 100\ninactive_file 200\n",
}
VERSION_1_IN_A_CONTAINER = {
    "proc/self/cgroup": "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n0::/\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000\n",
    "sys/fs/cgroup/memory/memory.usage_in_bytes": "800\n",
    "sys/fs/cgroup/memory/memory.stat": "total_active_file 30\ntotal_inactive_file 20\n",
}


@pytest.mark.parametrize(
    ("files", "room"), [({}, 512_000), (VERSION_2, 400), (VERSION_1_IN_A_CONTAINER, 250)]
)
def test_the_room_is_the_least_that_any_limit_leaves(tmp_path, files, room):
    for name, text in (MACHINE | files).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert page_cache_room(tmp_path) == room


def test_there_is_room_on_this_machine_and_on_one_without_proc(tmp_path):
    assert page_cache_room() > 0 and page_cache_room(tmp_path) > 0
