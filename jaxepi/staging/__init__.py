"""Rewriting a traced solve so that XLA compiles and runs it well, also inside a user's own `jax.jit`."""
