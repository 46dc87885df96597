"""What a comparison calls the error rate that it measures. Its tables, figures and flags take their words from here.

The loss of one replicate is computed by `false_discovery_proportion` in `harness/worker.py`.
"""

# The name that a reader sees.
NAME = "FDR"
# The column of the replicates that holds each one's loss. The store has a column of the same name.
LOSS_COLUMN = "fdp"
# The columns of the summary that hold the mean loss and its standard error.
COLUMN = "fdr"
SE_COLUMN = f"{COLUMN}_se"
# The flag of a method whose mean loss is significantly above alpha.
ABOVE_ALPHA = f"{NAME} above alpha"
