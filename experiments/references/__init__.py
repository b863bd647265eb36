"""Independent answers to judge the solver by, in NumPy and SciPy alone."""
