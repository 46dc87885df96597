"""Builders, the scores that they return, and how any learner is fitted and read."""
