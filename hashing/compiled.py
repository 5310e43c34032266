"""Numba's compiler, with a cache that notices changes in other files, and code built beforehand.

Numba builds constants and called functions into the machine code, but checks only the function's
own file before it reuses that code. A changed constant would go on having its old value.

Its cache also holds for one model of processor alone, so an image could not bring one along.
`precompile` builds the loops for each of `LEVELS` instead. Where that was not done, processes that
start together share the work of compiling, and a helper process takes on half of it.
"""

import fcntl
import gc
import hashlib
import os
import pickle
import platform
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import caching, codegen, config, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from earmark.storage.capacity import usable_cores

_Function = TypeVar("_Function", bound=Callable[..., Any])

PRECOMPILED = Path(sys.prefix, "share", "earmark")
_AVX2 = ("avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")
_AVX512 = ("avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl")
LEVELS: dict[str, tuple[str, ...]] = (
    {"x86-64-v4": _AVX2 + _AVX512, "x86-64-v3": _AVX2, "x86-64-v2": ()}
    if platform.machine() == "x86_64"
    else {"generic": ()}
)
"""Classes of processor, the best first, with the features that each needs beyond NumPy's own."""
ALONE = "EARMARK_COMPILE_ALONE"
"""An environment variable that keeps a process from starting a helper."""
_HELP = """
import sys
from earmark.hashing.precompile import lend_a_hand
lend_a_hand(int(sys.argv[1]), sys.argv[2:])
"""

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


def compiled(*signatures: Any, **options: Any) -> Callable[[_Function], _Function]:
    """Like `njit(cache=True, nogil=True)`."""

    def decorate(function: _Function) -> _Function:
        dispatcher: Any = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
        dispatcher._cache = _Cache(function, options)
        dispatcher.compile = partial(_compile, dispatcher.compile)
        for signature in signatures:
            dispatcher.compile(signature)
        if signatures:
            dispatcher.disable_compile()
        return dispatcher  # type: ignore[no-any-return]

    return decorate


def inner(**options: Any) -> Callable[[_Function], _Function]:
    """For a function that only compiled code calls. It compiles sooner without a way in."""
    return register_jitable(no_cfunc_wrapper=True, **options)


@cache
def has_feature(name: str) -> bool:
    """Of the processor that code is compiled for."""
    given = config.CPU_FEATURES
    return f"+{name}" in (codegen.get_host_cpu_features() if given is None else given).split(",")


def best_level() -> str:
    return next(level for level, needs in LEVELS.items() if all(map(has_feature, needs)))


_turns: list[ExitStack] = []
"""For each function that is being compiled, the lock that makes other processes wait for it."""


def _compile(compile_for: Callable[[Any], Any], signature: Any) -> Any:
    with global_compiler_lock, ExitStack() as turn:
        _turns.append(turn)
        turn.callback(_turns.pop)
        # The compiler makes millions of objects, and collecting would take a tenth of its time.
        if gc.isenabled():
            gc.disable()
            turn.callback(gc.enable)
        return compile_for(signature)


@cache
def _start_helper() -> None:
    """At most one for each cache. It ends with the process that started it."""
    if os.getenv(ALONE) or usable_cores() < 2:
        return
    modules = [name for name in list(sys.modules) if name.startswith("earmark.")]
    lock = Path(_Cache(_start_helper.__wrapped__, {}).cache_path, "helper.lock")
    with suppress(OSError), lock.open("a") as only_one:
        fcntl.flock(only_one, fcntl.LOCK_EX | fcntl.LOCK_NB)
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", _HELP, str(os.getpid()), *modules],
            env={**os.environ, ALONE: "1"},
            pass_fds=[only_one.fileno()],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        threading.Thread(target=helper.wait, daemon=True).start()


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function)
        self._options = [(k, sorted(v) if isinstance(v, set) else v) for k, v in options.items()]

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None leaves it to the caller to compile, which has then got the function's turn."""
        if PRECOMPILED.is_dir() and (path := self._precompiled(signature)).exists():
            context.refresh()
            return self._impl.rebuild(context, pickle.loads(path.read_bytes()))
        if (found := super().load_overload(signature, context)) is None:
            _start_helper()
            with suppress(OSError):  # Without locks, each process compiles for itself.
                lock = Path(self.cache_path, f"{self._impl.filename_base}.lock")
                fcntl.flock(_turns[-1].enter_context(lock.open("a")), fcntl.LOCK_EX)
            found = super().load_overload(signature, context)
        return found

    def save_precompiled(self, signature: Any, result: Any) -> None:
        """Only a process that compiles for one of `LEVELS` may call this."""
        (path := self._precompiled(signature)).parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(serialize.dumps(self._impl.reduce(result)))
        path.with_suffix(".part").replace(path)

    def _precompiled(self, signature: Any) -> Path:
        made_by = numba.__version__, np.__version__, sys.version_info[:2]
        digest = hashlib.sha256(repr((made_by, str(signature), self._digest())).encode())
        return PRECOMPILED / best_level() / f"{self._py_func.__name__}-{digest.hexdigest()[:32]}"

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(signature, codegen), self._digest()

    def _digest(self) -> str:
        parts = repr(self._options).encode(), *_built_in(self._py_func, set())
        return hashlib.sha256(b"\0".join(parts)).hexdigest()


def _built_in(value: Any, seen: set[FunctionType]) -> Iterator[bytes]:
    """What the compiler takes from a value, and from all that it refers to."""
    # A compiled function and an intrinsic both wrap the Python that defines them.
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, np.ndarray):
        yield value.tobytes()
    elif isinstance(value, int | float | tuple | np.generic | np.dtype):
        yield repr(value).encode()
    elif isinstance(value, FunctionType) and value not in seen:
        seen.add(value)
        names: list[str] = []
        for code in _with_nested(value.__code__):
            names += code.co_names
            yield code.co_code
            yield repr([one for one in code.co_consts if not isinstance(one, CodeType)]).encode()
        used = [value.__globals__.get(name) for name in names]
        for module in [one for one in used if isinstance(one, ModuleType)]:
            if not module.__name__.startswith(("numpy", "numba", "llvmlite")):
                used += [vars(module).get(name) for name in names]
        for one in used:
            yield from _built_in(one, seen)


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The matrices are small, so more threads would waste most of their CPU in spin-waits.

    The setting belongs to the process, so the last thread to leave puts it back.
    """
    global _users
    with _lock:
        if not _users and _libraries():
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@cache
def _libraries() -> Any:
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        return None
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
