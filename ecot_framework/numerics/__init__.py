"""Exact levels, compiled loops, threads, and fits that candidates share."""
