"""Whole fits of `recovery.csv`, each a script that `recovery.py` times from process start."""
