from typing import Any

cgutils: Any
caching: Any
codegen: Any
config: Any
serialize: Any
