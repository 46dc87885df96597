import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.neighbors import NearestNeighbors
from sklearn.utils.estimator_checks import estimator_checks_generator

import ecot_framework as ecot
from tests.support import gaussian, run

FITS = []


class Counting(NearestNeighbors):
    def fit(self, rows, y=None):
        FITS.append(len(rows))
        return super().fit(rows)


def labelled(draw):
    return np.vstack([draw.null, draw.non_null]), np.repeat([0, 1], [len(draw.null), len(draw.non_null)])


# A row's verdict depends on its batch, so a part of a batch need not get the verdicts that it gets in the whole.
CHECKS = [
    pytest.param(estimator, check, id=name)
    for estimator, check in estimator_checks_generator(ecot.ConformalDetector(random_state=0))
    if (name := getattr(check, "func", check).__name__) != "check_methods_subset_invariance"
]


@pytest.mark.parametrize(("estimator", "check"), CHECKS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("method", ["auto", ecot.method("cp-bi", learner="fast-forest")], ids=str)
def test_it_equals_the_function_and_survives_cloning_and_pickling(method):
    draw = gaussian(0)
    detector = pickle.loads(pickle.dumps(clone(ecot.ConformalDetector(method, random_state=0)).fit(*labelled(draw))))
    expected = run(draw, method, rng=detector.seed_)
    assert detector.p_values(draw.test).tolist() == expected.p_values.tolist()
    assert detector.predict(draw.test).tolist() == expected.rejected.tolist()


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_fixed_score_fits_once_for_any_number_of_batches(as_frame):
    def shaped(rows):
        return (
            pd.DataFrame(rows, columns=list("abc")).assign(kind=np.where(rows[:, 0] > 2, "new", "old"))
            if as_frame
            else rows
        )

    FITS.clear()
    detector = ecot.ConformalDetector(ecot.method("cp-oc", learner=Counting()), alpha=0.2, random_state=0)
    detector.fit(shaped(gaussian(0, null=200).null))
    for seed in (1, 2, 3):
        assert detector.predict(shaped(gaussian(seed, shift=6).test))[-10:].all()
    assert FITS == [100]


def test_labels_without_the_null_class_are_refused():
    with pytest.raises(ValueError, match="null_label"):
        ecot.ConformalDetector().fit([[1], [2]], [-1, 1])
