"""Every Python block of the README and the manual runs. A page's blocks share their names."""

import re

import jax
import matplotlib.pyplot as plt
import pytest

import jaxbsde as jb
from experiments.common import ROOT, blocks
from experiments.pictures import run

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PAGES if blocks(PAGES[name])])
def test_the_code_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # JAX has started, with this suite's devices, and would refuse a page's own number of them.
    monkeypatch.setattr(jax.config, "update", lambda option, value: getattr(jax.config, option))
    run(PAGES[name])
    plt.close("all")


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    prose = re.sub(r"`[^`\n]+`", "", PAGES[name].read_text(encoding="utf-8"))
    links = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert [link for link in links if not (PAGES[name].parent / link).exists()] == []


def test_every_public_name_is_in_the_reference():
    text = PAGES["api.md"].read_text(encoding="utf-8")
    names = [
        name
        for module in (jb, jb.models, jb.drivers, jb.examples, jb.plot)
        for name in module.__all__
    ]
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []
