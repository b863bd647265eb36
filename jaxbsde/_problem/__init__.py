"""The statement of a problem, its flat form, its grid and the status of its solve."""
