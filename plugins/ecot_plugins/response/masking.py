"""Masking (Gui, Jin, Nair and Ren): the pool starts hidden, and a builder names the rows to reveal next.

Rows are revealed one at a time, until m (1 + hidden calibration rows) / ((n + 1) max(1, hidden test rows)) <= alpha.
The hidden test rows are then reported. With the time at which a row is revealed as its score, that rule is BH.
"""

import numpy as np

import ecot_framework as ecot

SYMMETRY = ecot.Symmetry(
    name="masked",
    holds=["hidden", "revealed_calibration", "revealed_test"],
    labelled=["revealed_calibration"],
    summary="It sees the hidden rows as one pool, how many of each side those are, and the revealed rows by side.",
)


def _named_rows(fitted: ecot.Fitted, size: int) -> ecot.Array:
    rows = np.asarray(fitted.output)
    is_valid = rows.ndim == 1 and len(rows) and rows.dtype.kind in "iu" and 0 <= rows.min() <= rows.max() < size
    if not is_valid or len(np.unique(rows)) < len(rows):
        raise ecot.PluginError(
            f"{fitted.builder.label} must return the rows to reveal next: one or more positions in view.hidden, "
            f"from 0 to {size - 1}, each once."
        )
    return rows


def _reveal(problem: ecot.Problem) -> ecot.SharedScores:
    """Every row is revealed in the end, so that the result can be had at any level."""
    hidden = np.sort(np.append(problem.calibration, problem.test))
    is_test, time = np.zeros(hidden[-1] + 1, bool), np.zeros(hidden[-1] + 1)
    is_test[problem.test] = True
    revealed = hidden[:0]
    while len(hidden):
        parts = {
            "hidden": hidden,
            "revealed_calibration": revealed[~is_test[revealed]],
            "revealed_test": revealed[is_test[revealed]],
        }
        hidden_test = int(is_test[hidden].sum())
        fitted = problem.fit_on(parts, hidden_test=hidden_test, hidden_calibration=len(hidden) - hidden_test)
        rows = _named_rows(fitted, len(hidden))
        time[hidden[rows]] = len(revealed) + np.arange(len(rows))
        revealed, hidden = np.append(revealed, hidden[rows]), np.delete(hidden, rows)
    return ecot.SharedScores(time[problem.calibration], time[problem.test])


CALIBRATOR = ecot.Calibrator(
    name="masking",
    reduction="masking",
    symmetries=["masked"],
    # This is not "one-score": where a non-null comes in the order may depend on the sides that were revealed before it.
    yields=["order of revealing", "e-values", "interleaved-nulls"],
    fits=lambda task: task.builder.fits,
    validity=ecot.Validity(p_values=True, e_values=True, bounds=True, null_proportion=True),
    ranks_parts=False,
    run=_reveal,
    summary="The rows are revealed from the least promising, and the score is refitted on the way",
    why="No view tells a hidden row's side, so the next null to be revealed is equally likely to be any hidden one.",
)


def _spiteful(rng: np.random.Generator) -> tuple[ecot.Scores, ecot.Array]:
    """An order that adapts: a non-null test row is given up each time that a null test row turns out to be next."""
    is_test = rng.permutation(109) < 10
    times = np.arange(109.0)
    non_null = np.append(times[is_test][:2] + 0.5, [200.0, 201.0])
    return ecot.SharedScores(times[~is_test], np.append(times[is_test], non_null)), np.arange(14) >= 10


def _stop(evidence: ecot.Evidence, rng: np.random.Generator, pruning: str) -> ecot.Array:
    return evidence.bh()


EVIDENCE = ecot.EvidenceKind(
    name="order of revealing",
    description="an order in which hidden rows were revealed",
    scenarios={"an order that adapts": _spiteful},
)
TESTER = ecot.Tester(
    name="stopping",
    needs="order of revealing",
    run=_stop,
    cost=0,
    is_bh=True,
    why="It stops when the estimated share of nulls among the hidden test rows is at most alpha, and optional "
    "stopping bounds the FDR (Gui, Jin, Nair and Ren).",
)


def next_to_reveal(view: ecot.View, scores: ecot.Array, fits: int) -> ecot.Array:
    """The lowest-scoring hidden rows, as many as spread `fits` calls evenly, on a log scale, before the likely stop."""
    n_hidden = len(scores)
    n_pooled = n_hidden + view.revealed_calibration.shape[0] + view.revealed_test.shape[0]
    n_known = view.non_null.shape[0]
    share_non_null = n_known / (n_known + view.train.shape[0] + n_pooled - view.n_test)
    share_hidden_at_last_fit = np.clip(1.5 * share_non_null * view.n_test / n_pooled, 0.02, 0.5)
    hidden_at_refits = (n_pooled * share_hidden_at_last_fit ** np.linspace(0, 1, fits)[1:]).astype(int)
    hidden_at_next_fit = hidden_at_refits[hidden_at_refits < n_hidden].max(initial=0)
    return np.argsort(scores, kind="stable")[: n_hidden - hidden_at_next_fit]
