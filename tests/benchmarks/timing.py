"""Timers, and the line that each benchmark prints."""

import time

import numpy as np
from sklearn.base import BaseEstimator, clone

import ecot_framework as ecot
from ecot_plugins.datasets.simulations import mean_shift

MISSED = []


def race(*calls, repeats=3):
    """The best time of each call, taking turns so that a busy moment hits all alike, and their last answers."""
    times, answers = np.full(len(calls), np.inf), [None] * len(calls)
    for _ in range(repeats):
        for k, call in enumerate(calls):
            start = time.perf_counter()
            answers[k] = call()
            times[k] = min(times[k], time.perf_counter() - start)
    return times, answers


def report(work, value, *, at_least=-np.inf, at_most=np.inf, note=""):
    met = at_least <= value <= at_most
    target = f"at least {at_least:g}" if at_least > -np.inf else f"at most {at_most:g}" if at_most < np.inf else ""
    MISSED.extend([work] * (not met))
    print(
        f"| {work} | {value:,.{0 if value >= 100 else 2}f} | {target}{'' if met else ', MISSED'} | {note} |", flush=True
    )


def agree(condition, what):
    if not condition:
        raise SystemExit(f"The answers differ: {what}")


def rows(null=400, non_null=100, test=1000, width=30, seed=0):
    return mean_shift(
        np.random.default_rng(seed), null, non_null, test - test // 20, test // 20, signal=2, dimension=width
    )


def run(draw, method, **options):
    return ecot.conformal_test(draw.test, draw.null, draw.non_null, method=method, rng=0, **options)


class Timed(BaseEstimator):
    """A learner that adds the time spent in it to `Timed.seconds`."""

    seconds = 0.0

    def __init__(self, inner):
        self.inner = inner

    def __sklearn_tags__(self):
        return self.inner.__sklearn_tags__()

    def _timed(self, call, *arguments):
        start = time.perf_counter()
        result = call(*arguments)
        Timed.seconds += time.perf_counter() - start
        return result

    def fit(self, *arguments):
        self.model_ = self._timed(clone(self.inner).fit, *arguments)
        return self

    def predict_proba(self, x):
        return self._timed(self.model_.predict_proba, x)

    def score_samples(self, x):
        return self._timed(self.model_.score_samples, x)
