"""What only a folder can do to a store."""

import errno
import multiprocessing
import os
import resource
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pytest

from earmark.schemas.errors import AlreadyExistsError, NotFoundError, StoreError, UsageError
from earmark.storage import local
from earmark.storage.local import LocalStore
from earmark.storage.locations import open_store

FORK = multiprocessing.get_context("fork")


@pytest.fixture
def root(tmp_path):
    return tmp_path / "root"


@pytest.fixture
def store(root):
    store = open_store(root)
    store.write("album/01.flac", b"old")
    return store


def listed(store):
    return sorted(info.name for info in store.list())


def in_child(function, *args):
    with ProcessPoolExecutor(1, FORK) as pool:
        return pool.submit(function, *args).result()


@pytest.mark.parametrize("name", ["d\udce9j\udce0/caf\udce9.mp3", "line\nbreak", "b" * 255])
def test_any_name_that_the_system_allows_works(store, name):
    store.write(name, b"1")
    assert listed(store) == ["album/01.flac", name]
    assert store.read(name) == b"1"


def test_names_do_not_depend_on_the_locale(store, root):
    store.write("Björk/戦.mp3", b"1")
    script = r"""
import sys
from earmark.storage.locations import locate
from earmark.storage.locations import open_store
assert sys.getfilesystemencoding() == "ascii"
[info] = open_store(sys.argv[1]).list("Bj\xf6")
holder, name = locate(f"{sys.argv[1]}/{info.name}")
print(ascii(info.name), holder.read(name))
"""
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0"}
    printed = subprocess.check_output([sys.executable, "-c", script, root], env=environment)
    assert printed.decode() == ascii("Björk/戦.mp3") + " b'1'\n"


def test_links_are_followed_once_and_never_in_a_loop(store, root, tmp_path):
    open_store(tmp_path / "disk").write("02.flac", b"2")
    for link, target in {
        "album/again": ".",
        "album/up": "..",
        "album/above": "../..",
        "album/itself": "itself",
        "alias": "album",
        "dangling.flac": "gone",
        "file.flac": "album/01.flac",
        "mounted": "../disk",
        "../disk/back": "../root",
        "../disk/again": ".",
    }.items():
        (root / link).symlink_to(target)
    assert listed(store) == ["album/01.flac", "file.flac", "mounted/02.flac"]
    (tmp_path / "link").symlink_to(root)
    assert listed(open_store(tmp_path / "link")) == listed(store)


def test_a_fifo_is_neither_listed_nor_opened(store, root):
    os.mkfifo(root / "pipe.wav")
    assert listed(store) == ["album/01.flac"]
    with pytest.raises(NotFoundError, match="not a regular file"):
        store.open("pipe.wav")


def list_without_privilege(root):
    os.chdir(root)  # the folders above belong to the test's user
    if os.geteuid() == 0:  # root reads everything
        os.seteuid(65534)
    return listed(LocalStore("."))


@pytest.mark.parametrize("mode", [0o000, 0o444])
def test_an_unreadable_folder_fails_the_listing(store, root, mode):
    root.chmod(0o755)
    (root / "album").chmod(mode)
    try:
        with pytest.raises(StoreError, match=r"album.*cannot list: Permission denied") as caught:
            in_child(list_without_privilege, root)
    finally:
        (root / "album").chmod(0o755)
    assert not isinstance(caught.value, NotFoundError)


def test_a_file_in_place_of_a_folder_is_explained(root, store):
    file = open_store(root / "album/01.flac")
    for action in (lambda: listed(file), lambda: file.create("x", b"1")):
        with pytest.raises(StoreError, match="not a folder") as caught:
            action()
        assert type(caught.value) is StoreError


@pytest.mark.parametrize("name", ["../outside", "a/../../outside", "/outside"])
def test_a_name_cannot_leave_the_root(store, name):
    with pytest.raises(UsageError, match="not a name below"):
        store.url_of(name)


def write_with_little_room(write, name):
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
    write(name, bytes(100_000))


def test_a_write_that_runs_out_of_room_changes_nothing(store, root):
    for write, name in [(store.write, "album/01.flac"), (store.create, "album/new")]:
        with pytest.raises(StoreError, match=f"{name}: cannot write"):
            in_child(write_with_little_room, write, name)
    assert [path.read_bytes() for path in (root / "album").iterdir()] == [b"old"]


def failing(code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    return fail


def test_a_full_disk_that_shows_only_at_the_sync_changes_nothing(store, root, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.ENOSPC))
    with pytest.raises(StoreError, match="No space left"):
        store.write("album/01.flac", b"new")
    assert [path.read_bytes() for path in (root / "album").iterdir()] == [b"old"]


def test_data_is_synced_before_its_name_and_the_name_after(store, root, monkeypatch):
    path, synced = root / "new/x", []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, path.exists())))
    store.create("new/x", b"1")
    inodes = [place.stat().st_ino for place in (root, path, path.parent)]
    assert synced == list(zip(inodes, [False, False, True], strict=True))


def die_while_writing(path):
    with local.atomic_file(path) as file:
        file.write(bytes(100_000))
        os.kill(os.getpid(), signal.SIGKILL)


def test_what_a_killed_writer_leaves_is_hidden_and_later_swept(store, root):
    writer = FORK.Process(target=die_while_writing, args=(root / "album/01.flac",))
    writer.start()
    writer.join()
    [partial] = Path(root, "album").glob(".*")
    assert (listed(store), store.read("album/01.flac")) == (["album/01.flac"], b"old")
    for kept in (True, False):
        local.sweep_abandoned.cache_clear()
        store.write("album/02.flac", b"2")
        assert partial.exists() == kept
        if kept:
            os.utime(partial, (0, 0))


def test_create_works_without_hard_links(store, monkeypatch):
    monkeypatch.setattr(os, "link", failing(errno.EPERM))
    store.create("x", b"first")
    with pytest.raises(AlreadyExistsError):
        store.create("x", b"second")
    assert store.read("x") == b"first"
