"""Counts, contact matrices, populations and cohorts, read from files as people have them. No JAX here."""
