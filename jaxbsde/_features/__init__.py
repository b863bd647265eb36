"""Functions of the forward state: the inputs that describe it, and a regression on them."""
