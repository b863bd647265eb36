"""The result of a solve: its fields, its words and its paths."""
