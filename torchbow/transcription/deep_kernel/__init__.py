"""The default piano model, a deep-kernel Gaussian process."""
