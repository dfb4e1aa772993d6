"""The age grid, space, the vector field, the time stepper and `simulate`."""
