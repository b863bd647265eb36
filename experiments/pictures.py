"""The manual's pictures, each drawn by the code on its own page."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt

import jaxbsde as jb

ROOT = Path(__file__).parents[1]
PICTURES = ROOT / "docs" / "pictures"


def blocks(page: Path) -> list[str]:
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run(page: Path) -> dict[str, Any]:
    """The names that a page's blocks define. They share them."""
    names: dict[str, Any] = {}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), names)
    return names


def main() -> None:
    found = {}
    for page in [ROOT / "docs" / "exercise.md", *sorted(ROOT.glob("docs/examples/*.md"))]:
        found[page.stem] = run(page)
        plt.savefig(PICTURES / f"{page.stem}.png", dpi=80)
        plt.close("all")

    readme, key = run(ROOT / "README.md"), jax.random.key(1)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    jb.plot.exercise_region(readme["solution"], key, axes[0], samples=400)
    jb.plot.exposure(found["swap"]["profile"], axes[1])
    risk = jb.solve(readme["risk"], jax.random.key(0), method=jb.BackwardRegression())
    jb.plot.paths(risk.paths(key, 6), axes[2], show="y")
    titles = "An American put", "A swap's exposure", "A nonlinear equation with jumps"
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title)
    figure.savefig(PICTURES / "overview.png", dpi=80)


if __name__ == "__main__":
    main()
