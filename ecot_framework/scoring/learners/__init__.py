"""Fit any estimator, or take one that is trained, and read it so that larger means non-null."""
