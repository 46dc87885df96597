"""Look for a stronger symmetry than the declared one, by moving rows and watching the scores."""

import numpy as np

from ecot_framework.calibration.problem import Problem

_TRIALS = 4


def cheaper_symmetry(problem: Problem, rng: np.random.Generator) -> str | None:
    """The cheapest symmetry under whose permutations no score changed, if that is cheaper than the declared one."""
    builder, n = problem.builder, len(problem.calibration)
    order = ["joint", "calibration", "jackknife", "set", "none"]
    if builder.symmetry not in order[1:] or builder.fit_once or builder.parts:
        return None
    rows = np.append(problem.calibration, problem.test)
    # With the calibration rows first and then j, these are the places that each symmetry lets one permute.
    places = np.arange(len(rows))
    free = {"joint": places, "calibration": places[: n + 1], "jackknife": np.delete(places, n), "set": places[:n]}
    reference = problem.fit(rows[n], rows[:n]).at(rows)

    def unchanged(symmetry: str, shift: int) -> bool:
        moved, cycle = rows.copy(), rng.permutation(free[symmetry]) if shift else free[symmetry]
        moved[cycle] = rows[np.roll(cycle, 1)]
        return bool(np.allclose(problem.fit(moved[n], moved[:n]).at(rows), reference, rtol=1e-9, atol=1e-12))

    stronger = order[: order.index(builder.symmetry)]
    return next((symmetry for symmetry in stronger if all(unchanged(symmetry, k) for k in range(_TRIALS))), None)
