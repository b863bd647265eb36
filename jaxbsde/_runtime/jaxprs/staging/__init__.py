"""Run a traced solve on a CPU as several programs, with NumPy between them.

XLA takes 15 ms or more to compile a kernel, however small, and half of a solve's kernels work on a
handful of numbers (jaxlib 0.10.2 and 0.12.1). So outside JAX's transformations:

- `graph` flattens the trace, and lifts out of each loop what does not change in it;
- `host` does the small arithmetic in NumPy, which compiles nothing;
- `loops` says which loops are short enough for Python to run, and which are sums;
- `kernels` compiles what is left, each loop as a program of its own, side by side;
- `sums` shares the terms of a sum among the cores, and `schedule` runs all that.

How the work is split depends on the trace alone, so a result is the same on any number of cores.
"""

from jaxbsde._runtime.jaxprs.staging.schedule import Staged, staged

__all__ = ["Staged", "staged"]
