"""Imports point only down the table in docs/code.md."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxbsde"


def layers():
    """The depth of each module or folder of the package; the ready parts have 0."""
    rows = re.findall(r"^\|([^|]*)\|([^|]*)\|", (ROOT / "docs/code.md").read_text("utf-8"), re.M)
    depth, depths = -1, {}
    for layer, names in rows[2:]:
        depth += bool(layer.strip())
        depths |= dict.fromkeys(re.findall(r"`(\w+)", names), depth)
    return depths


def imports():
    """Pairs of a module or folder and one that it imports from."""
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        owner = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        text = file.read_text("utf-8")
        for target in re.findall(r"(?:from|import) jaxbsde(?:\.| import (?=_))(\w+)", text):
            yield owner, target


def test_the_map_lists_every_module():
    modules = {path.stem for path in PACKAGE.iterdir()} - {"__init__", "__pycache__", "py"}
    assert modules == set(layers())


def test_imports_point_down():
    depths = layers()
    assert [pair for pair in imports() if depths[pair[0]] > depths[pair[1]]] == []


def test_the_ready_parts_use_the_public_interface_alone():
    depths = layers()
    assert [pair for pair in imports() if depths[pair[0]] == 0 < depths[pair[1]]] == []
