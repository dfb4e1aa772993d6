"""Running a traced program in NumPy, where that is quicker than compiling it."""
