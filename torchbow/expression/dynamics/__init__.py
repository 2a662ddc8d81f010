"""Loudness as dynamics and articulation."""
