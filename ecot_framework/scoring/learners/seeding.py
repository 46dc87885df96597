"""Make a learner's randomness follow from one seed, wherever in the learner it is drawn."""

import contextlib
import copy
import functools
import inspect
import random
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from ecot_framework.scoring.learners.inspection import ends_frozen, final_of, is_frozen, needs_no_fit, parts_of

_global_generators = threading.RLock()


def _has_open_seed(function: object) -> bool:
    """Whether this is a function with the parameter `random_state=None`."""
    if not inspect.isfunction(function):
        return False
    parameter = inspect.signature(function).parameters.get("random_state")
    return parameter is not None and parameter.default is None


def _seed(part: Any, seed: int) -> None:
    """Set the seed of one part of an estimator, and that of its scoring function, where the user has left it open."""
    is_open = hasattr(part, "random_state") and part.random_state is None
    is_splitter = hasattr(part, "split") and not hasattr(part, "fit")
    refuses_a_seed = is_splitter and getattr(part, "shuffle", True) is False
    if is_open and not refuses_a_seed:
        part.random_state = seed
    if _has_open_seed(getattr(part, "score_func", None)):
        part.score_func = functools.partial(part.score_func, random_state=seed)


def seeded_copy(estimator: Any, seed: int) -> Any:
    """Return an unfitted copy in which every open seed is set, including those of its parts and its splitters.

    Frozen parts stay as they are, and an estimator that needs no fit is returned itself.
    """
    from sklearn.base import clone

    if needs_no_fit(estimator):
        return estimator
    try:
        estimator = clone(estimator)
    except (TypeError, RuntimeError, AttributeError):
        estimator = copy.deepcopy(estimator)
    for part in parts_of(estimator):
        if not is_frozen(part):
            _seed(part, seed)
    final = final_of(estimator)
    if not ends_frozen(estimator) and getattr(final, "novelty", None) is False:
        final.novelty = True  # LocalOutlierFactor scores new rows only with this set.
    return estimator


def draws_globally(estimator: Any) -> bool:
    """Tell whether some part may draw from the global generators. scikit-learn's classes do not, once seeded."""
    modules = (type(part).__module__ for part in parts_of(estimator))
    return not all(module.startswith(("sklearn.", "numpy", "ecot_framework.")) for module in modules)


@contextlib.contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """Seed the global generators of NumPy and Python for a block, and put their states back afterwards.

    Threads take turns, since each would otherwise draw the other's numbers.
    """
    with _global_generators:
        numpy_state = np.random.get_state()  # noqa: NPY002
        python_state = random.getstate()
        try:
            np.random.seed(seed)  # noqa: NPY002
            random.seed(seed)
            yield
        finally:
            np.random.set_state(numpy_state)  # noqa: NPY002
            random.setstate(python_state)
