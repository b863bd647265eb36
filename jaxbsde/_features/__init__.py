"""Functions of the forward state: a regression on inputs that describe it, and its Z and U."""
