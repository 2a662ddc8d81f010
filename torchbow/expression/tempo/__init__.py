"""Tempo curves and retiming."""
