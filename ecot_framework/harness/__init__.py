"""Compare methods on the same draws, resumably, on one machine or a cluster.

`run_study` in `comparison.py` takes these steps:

1. `study.py` checks what was asked for, and `sources.py` opens its data sets.
2. `cells.py` expands the study into cells. A cell is one method on one data set at one point of the grid. Its key, from
   `fingerprint.py`, changes with anything that could change its results.
3. `running.py` makes a job for each replicate of each cell that is not yet in the store. `executors.py` sends the jobs
   to other processes, where `worker.py` runs them.
4. `store.py` keeps each outcome in results.sqlite under its cell's key, beside the study's record from `record.py`.
5. `metrics.py` and `summary.py` work out the figures from the store.
"""
