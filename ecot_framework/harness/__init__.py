"""Compare methods on the same draws, resumably, on one machine or a cluster."""
