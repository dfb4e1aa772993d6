"""Epidemics that are written twice: as a jaxepi model, and as the equations that a user would write."""
