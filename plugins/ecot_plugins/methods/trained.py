"""What the bundled methods declare for a learner that is trained already."""

# It needs no training nulls, no known non-nulls and no fit.
AS_IT_IS = {"train": 0.0, "needs_non_null": False, "fits": 0, "shares": ()}
# The known non-nulls are part of the method's formula, and not only of its training.
WITH_NON_NULLS = {**AS_IT_IS, "needs_non_null": True}
