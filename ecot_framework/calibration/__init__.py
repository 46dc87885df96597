"""From scores to evidence: the reductions of the permutation p-value, and the ranks that they need."""
