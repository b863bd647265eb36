"""The manual's pictures, each drawn by the code on its own page."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt

import jaxbsde as jb
from experiments.common import ROOT, blocks

PAGES = {page.stem: page for page in [ROOT / "docs/exercise.md", *ROOT.glob("docs/examples/*.md")]}


def run(page: Path) -> dict[str, Any]:
    """The names that a page's blocks define. They share them."""
    names: dict[str, Any] = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    return names


def overview() -> None:
    readme, key = run(ROOT / "README.md"), jax.random.key(1)
    _, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    jb.plot.exercise_region(readme["solution"], key, axes[0], samples=400)
    jb.plot.exposure(run(PAGES["swap"])["profile"], axes[1])
    axes[1].set_ylim(top=330)  # to make room for the legend
    risk = jb.solve(readme["risk"], jax.random.key(0), method=jb.BackwardRegression())
    jb.plot.paths(risk.paths(key, 6), axes[2], show="y")
    titles = "An American put", "A swap's exposure", "A nonlinear equation with jumps"
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title)
    plt.sca(axes[0])


def main() -> None:
    """Draw the pictures that are named on the command line, or all."""
    for name in sys.argv[1:] or [*PAGES, "overview"]:
        if name == "overview":
            overview()
        else:
            run(PAGES[name])
        plt.savefig(ROOT / "docs" / "pictures" / f"{name}.png", dpi=80)
        plt.close("all")


if __name__ == "__main__":
    main()
