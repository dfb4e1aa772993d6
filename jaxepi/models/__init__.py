"""Flows, initial states and the five systems."""
