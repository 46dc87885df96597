"""From scores to p-values and the sizes |R_j| that conditional calibration needs."""
