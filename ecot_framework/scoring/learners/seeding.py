"""Make a learner's randomness follow from one seed, wherever in the learner it is drawn."""

import contextlib
import copy
import functools
import inspect
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

from ecot_framework.scoring.learners.anatomy import ends_frozen, final_of, is_frozen, needs_no_fit, parts_of


def _takes_a_seed(function: object) -> bool:
    if not inspect.isfunction(function):
        return False
    parameter = inspect.signature(function).parameters.get("random_state")
    return parameter is not None and parameter.default is None


def _seed(part: Any, seed: int) -> None:
    is_splitter = hasattr(part, "split") and not hasattr(part, "fit")
    if getattr(part, "random_state", 0) is None and not (is_splitter and getattr(part, "shuffle", True) is False):
        part.random_state = seed
    if _takes_a_seed(getattr(part, "score_func", None)):
        part.score_func = functools.partial(part.score_func, random_state=seed)


def seeded_copy(estimator: Any, seed: int) -> Any:
    """An unfitted copy in which every open seed is set: its own, its parts' and its splitters'. Frozen parts stay."""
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
    if not ends_frozen(estimator) and getattr(final_of(estimator), "novelty", None) is False:
        final_of(estimator).novelty = True
    return estimator


def draws_globally(estimator: Any) -> bool:
    """Whether some part may draw from the global generators. scikit-learn's own classes do not, once seeded."""
    return any(
        not type(part).__module__.startswith(("sklearn.", "numpy", "ecot_framework.")) for part in parts_of(estimator)
    )


@contextlib.contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """Seed the global generators of NumPy and Python, and put their states back afterwards."""
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    try:
        np.random.seed(seed)  # noqa: NPY002
        random.seed(seed)
        yield
    finally:
        np.random.set_state(states[0])  # noqa: NPY002
        random.setstate(states[1])
