"""The real data that come with scikit-learn."""

from functools import cache, partial

import numpy as np

import ecot_framework as ecot


@cache
def _load(name: str) -> tuple[ecot.Array, ecot.Array]:
    from sklearn import datasets

    load = getattr(datasets, f"load_{name}")
    rows, classes = load(return_X_y=True)
    return rows, classes


def _draw(name: str, non_null_class: int, rng: np.random.Generator, *counts: int) -> ecot.Draw:
    rows, classes = _load(name)
    return ecot.Draw.from_labelled(rows, classes == non_null_class, rng, *counts)


DATASETS = [
    ecot.Dataset(
        "digits", partial(_draw, "digits", 8), "Handwritten digits (Alpaydin and Kaynak); eights are non-null."
    ),
    ecot.Dataset(
        "breast-cancer",
        partial(_draw, "breast_cancer", 0),
        "Wisconsin diagnoses (Wolberg, Street and Mangasarian); malignant is non-null.",
        {"null": 170, "non_null": 30, "test": 200, "share": 0.15},
    ),
]
