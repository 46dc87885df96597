"""All that exists only so that the pickles of earlier releases load.

A pickle names the module of each class in it, and the attributes of each object. Version 0.1 had the class `Ensemble`
as `Grove`, in the module `learners.grove`, and a fitted forest kept it in the attribute `grove_`. The
first monitors named `one_blas_thread` in the module `auto.threads`.
"""

import sys
import types
from typing import Any

_RENAMED_ATTRIBUTES = {"grove_": "ensemble_"}


def install_former_module(name: str, **members: Any) -> None:
    """Let a pickle find some members under the module and the names that they had in an earlier release."""
    module = types.ModuleType(name)
    vars(module).update(members)
    sys.modules[module.__name__] = module


def current_forest_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a pickled forest under the names that they have now."""
    return {_RENAMED_ATTRIBUTES.get(name, name): value for name, value in state.items()}
