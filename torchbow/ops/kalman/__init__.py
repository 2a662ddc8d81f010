"""Linear Gaussian models."""

from torchbow.ops.kalman.functions import (
    Drive,
    Filtered,
    Smoothed,
    kalman_filter,
    kalman_log_likelihood,
    kalman_sample,
    kalman_smoother,
)

__all__ = [
    "Drive",
    "Filtered",
    "Smoothed",
    "kalman_filter",
    "kalman_log_likelihood",
    "kalman_sample",
    "kalman_smoother",
]
