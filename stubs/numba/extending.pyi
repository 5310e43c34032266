from collections.abc import Callable
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

def intrinsic(definition: Callable[..., Any]) -> Callable[..., Any]: ...
def register_jitable(**options: Any) -> Callable[[_Function], _Function]: ...
