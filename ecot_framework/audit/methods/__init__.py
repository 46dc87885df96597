"""Whole methods, which are audited themselves, and through which a calibrator is tried."""
