"""Run the real command in a process of its own.

Most are forked from one process that has already imported Beam and the decoders, since importing
those takes longer than the command's work on a test's audio.
"""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

EARMARK = [sys.executable, "-m", "earmark"]
_TIMEOUT_SECONDS = 600
_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(
    [
        "earmark.pipelines.transforms",
        "earmark.lookup.engines.contrast.engine",
        "earmark.hashing.audio.kernels",
        "earmark.cli.commands.maintain",
    ]
)


def _main(program, arguments, environment, folder, scratch):
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    for number in (1, 2):
        os.dup2(os.open(scratch / str(number), os.O_WRONLY), number)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.argv = ["earmark", *arguments]
    exec(program, {"__name__": "__main__"})  # noqa: S102


def run_forked(program, *arguments):
    """Runs Python source, as `python -c` would."""
    with tempfile.TemporaryDirectory() as name:
        outputs = [Path(name, str(number)) for number in (1, 2)]
        for output in outputs:
            output.touch()
        given = program, [*map(str, arguments)], dict(os.environ), os.getcwd(), Path(name)
        (process := _forks.Process(target=_main, args=given)).start()
        process.join(_TIMEOUT_SECONDS)
        process.kill()
        process.join()
        return subprocess.CompletedProcess(
            arguments, process.exitcode, *map(Path.read_bytes, outputs)
        )


def run(*args, stdin=None, expect=0, env=None):
    """With `stdin` or `env` it is a new interpreter, as a user starts it."""
    arguments = list(map(str, args))
    if stdin is None and env is None:
        done = run_forked("from earmark.cli.main import main; main()", *arguments)
    else:
        options = {"input": stdin or b"", "env": env, "timeout": _TIMEOUT_SECONDS}
        done = subprocess.run([*EARMARK, *arguments], capture_output=True, check=False, **options)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == expect, done.stderr
    return done


def run_json(command, *args, **options):
    return [
        json.loads(line) for line in run(command, "--json", *args, **options).stdout.splitlines()
    ]
