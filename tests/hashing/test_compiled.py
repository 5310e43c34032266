"""The cache of compiled code, and the list of loops. Run as a script, it writes that list."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from numba import types
from numba.np.numpy_support import as_dtype

from earmark.hashing import compiled, precompile

LOOP = """
import settings
from helper import offset
from earmark.hashing.compiled import compiled

@compiled()
def answer(x):
    return x * settings.FACTOR + offset()
"""
HELPER = "from numba import njit\n\n@njit\ndef offset():\n    return {}\n"
ALONE = {**os.environ, compiled.ALONE: "1"}
ASK = "from loop import answer; print(answer(10), len(answer.stats.cache_hits))"


def test_it_is_used_until_a_constant_or_a_function_in_another_file_changes(tmp_path):
    def answer_and_hits(factor, offset):
        (tmp_path / "settings.py").write_text(f"FACTOR = {factor}\n")
        (tmp_path / "helper.py").write_text(HELPER.format(offset))
        line = [sys.executable, "-B", "-c", ASK]
        return subprocess.check_output(line, cwd=tmp_path, env=ALONE, text=True).split()

    (tmp_path / "loop.py").write_text(LOOP)
    assert answer_and_hits(2, 1) == ["21", "0"]
    assert answer_and_hits(2, 1) == ["21", "1"]
    assert answer_and_hits(3, 1) == ["31", "0"]
    assert answer_and_hits(3, 5) == ["35", "0"]


def test_processes_that_start_together_compile_a_function_once(tmp_path):
    (tmp_path / "loop.py").write_text(LOOP)
    (tmp_path / "settings.py").write_text("FACTOR = 2\n")
    (tmp_path / "helper.py").write_text(HELPER.format(1))
    options = {"cwd": tmp_path, "env": ALONE, "stdout": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", ASK], **options) for _ in range(2)]
    assert sorted(one.communicate()[0] for one in processes) == ["21 0\n", "21 1\n"]


def test_the_list_has_every_loop_that_is_called():
    assert subprocess.check_output([sys.executable, __file__, "--check"], text=True) == ""


def use_every_loop(folder):
    """Yields after a clean match, after a miss, and at the end."""
    import earmark
    from earmark.evaluation import attacks
    from support.indexed import RATE, catalog_of
    from support.music import piece
    from support.voices import talk, under

    tune, time = piece(0, 30, RATE), np.arange(12 * RATE) / RATE
    soundfile.write(folder / "stereo.wav", np.stack([tune, tune], 1), 44_100)
    document = earmark.hash_audio(folder / "stereo.wav")
    queries = [
        under(piece(7, 12, RATE), talk(0, 12, RATE), 8),
        attacks.speed(tune[: 12 * RATE], RATE, factor=1.2),
        np.interp(np.cumsum(1 + 0.05 * np.sin(time)), np.arange(len(tune)), tune),
        np.random.default_rng(0).permutation(tune.reshape(-1, RATE)).ravel(),
        np.tile(tune[: 4 * RATE], 2),
        under(piece(7, 12, RATE), np.random.default_rng(0).standard_normal(12 * RATE), 5),
        tune[::-1],
    ]
    for version in (2, 1):
        catalog = catalog_of(folder / str(version), {"a": tune}, version=version)
        catalog.identify(tune[: 5 * RATE], sample_rate=RATE)
        if version == 2:
            yield
            catalog.identify(talk(0, 12, RATE).astype("f4"), sample_rate=RATE)
            yield
        for query in queries:
            catalog.identify(query.astype("f4"), sample_rate=RATE)
        catalog.identify_fingerprint(document.fingerprint, name="document")
    yield


def described(kind):
    if isinstance(kind, types.Array):
        return [described(kind.dtype), kind.ndim, kind.layout, not kind.mutable]
    if isinstance(kind, types.BaseNamedTuple):
        return [name_of(kind.instance_class), *map(described, kind.types)]
    if isinstance(kind, types.Record):
        modules = sorted(item for item in sys.modules.items() if item[0].startswith("earmark."))
        return next(
            f"{module}:{name}"
            for module, content in modules
            for name, value in vars(content).items()
            if isinstance(value, np.dtype) and value.names and value == as_dtype(kind)
        )
    return as_dtype(kind).name


def name_of(thing):
    return f"{thing.__module__}:{thing.__name__}"


def main(check):
    """Prints the loops that the list lacks, or else writes it. Write it twice after a change: with
    an empty cache, it also gets the loops that only others call."""
    lines, load = [], compiled._Cache.load_overload

    def noting(cache, signature, context):
        lines.append(json.dumps([name_of(cache._py_func), *map(described, signature)]) + "\n")
        return load(cache, signature, context)

    for listed in precompile.listed() if check else ():
        precompile.load(*listed)
    compiled._Cache.load_overload, ordered = noting, []
    with tempfile.TemporaryDirectory() as folder:
        for _ in use_every_loop(Path(folder)):
            ordered += reversed(lines)
            lines.clear()
    # Loops that read the index share inner functions, so the process that has one gets the rest.
    if scan := [line for line in ordered if "seeds:_scan" in line]:
        sharing = [line for line in ordered if ":_seeds_at" in line or ":_collect" in line]
        ordered = [line for line in ordered if line not in sharing]
        ordered[(after := ordered.index(scan[0]) + 1) : after] = sharing
    print(*ordered, end="") if check else precompile.LOOPS.write_text("".join(ordered))


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parents[1]))
    main("--check" in sys.argv)
