# Numba's own types lose a compiled function's signature, and with it the checks of its callers.
from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

__version__: str
types: Any

def njit(*signatures: Any, **options: Any) -> Callable[[_Function], _Function]: ...
def carray(pointer: Any, shape: Any, dtype: Any = ...) -> Any: ...
def from_dtype(dtype: Any) -> Any: ...
