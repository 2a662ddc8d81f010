"""Distances between two sounds."""
