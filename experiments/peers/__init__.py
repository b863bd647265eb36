"""Other libraries' solvers on our problems. They come with the `peers` extra."""
