"""Heavy libraries, imported when one of their names is first used."""

import importlib
from typing import Any


class _Deferred:
    """Stands for a module. It imports the module when an attribute is first read, and then keeps that attribute."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(importlib.import_module(self._module), name)
        setattr(self, name, value)
        return value


pd: Any = _Deferred("pandas")
pa: Any = _Deferred("pyarrow")
pc: Any = _Deferred("pyarrow.compute")
