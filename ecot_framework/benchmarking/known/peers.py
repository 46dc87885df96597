"""nonconform and fcnd as methods for a study. They need Python 3.12 and the extra `peers`."""

from typing import Any

import numpy as np
from sklearn.preprocessing import scale


def _standardised(test: Any, null: Any) -> tuple[Any, Any]:
    """Give each column mean 0 and variance 1, over the test rows and the nulls together."""
    both = scale(np.vstack([test, null]).astype(float))
    return both[: len(test)], both[len(test) :]


def by_nonconform(test: Any, null: Any, alpha: float, seed: int, detector: str = "forest") -> Any:
    """Run nonconform, with the detector "forest" or "knn", and cross-validation over five folds."""
    import logging

    import nonconform
    from pyod.models.iforest import IForest
    from pyod.models.knn import KNN

    logging.getLogger("nonconform").setLevel(logging.ERROR)  # It would give its advice anew for each draw.
    test, null = _standardised(test, null)
    learner = IForest() if detector == "forest" else KNN()
    model = nonconform.ConformalDetector(learner, strategy=nonconform.CrossValidation(k=5), seed=seed)
    return model.fit(null).select(test, alpha=alpha)


def by_fcnd(test: Any, null: Any, alpha: float, seed: int, detector: str = "forest") -> Any:
    """Run fcnd, with the detector "forest" or "svm"."""
    import fcnd

    test, null = _standardised(test, null)
    is_forest = detector == "forest"
    learner = fcnd.IsoForestLearner(random_state=seed, n_estimators=200) if is_forest else fcnd.OneClassSVMLearner()
    result = fcnd.FCND(learner, use_numba=False).detect(null, test, alpha=alpha, method="bh")
    return np.asarray(result.rejections, int)
