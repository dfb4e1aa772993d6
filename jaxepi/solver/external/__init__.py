"""The link to diffrax: the vector field, our method as one of its solvers, and its solvers in place of ours.

diffrax is slow to import, so the modules that need it are loaded only when they are used.
"""
