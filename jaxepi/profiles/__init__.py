"""Rates as functions of age or of time."""
