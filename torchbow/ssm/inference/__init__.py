"""Mean-field inference and EM."""
