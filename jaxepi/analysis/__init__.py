"""Thresholds, equilibria and Lyapunov functionals, all derived from a model's flows."""
