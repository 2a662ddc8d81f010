"""Fitting the source-filter violin."""
