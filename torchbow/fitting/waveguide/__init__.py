"""Fitting the waveguides."""
