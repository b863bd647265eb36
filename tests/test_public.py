"""No change may break a program that was written against `public.json`.

After adding a name or an argument, add it there: `python -m tests.public` prints the lines.
"""

import json
from pathlib import Path

import pytest

from tests.public import interface

PINNED = json.loads((Path(__file__).parent / "public.json").read_text("utf-8"))


def still_accepts(old, new):
    """Whether every call with the `old` arguments means the same with the `new` ones."""
    if old.startswith("="):
        return old == new

    def parsed(words):
        positional = words.split("*")[0].split()
        defaults = dict(word.partition("=")[::2] for word in words.split() if word != "*")
        return [word.partition("=")[0] for word in positional], defaults

    (old_order, old_defaults), (new_order, new_defaults) = parsed(old), parsed(new)
    kept = all(n in new_defaults and d in ("", new_defaults[n]) for n, d in old_defaults.items())
    optional = all(d or n in old_defaults or n.startswith("**") for n, d in new_defaults.items())
    return kept and optional and new_order[: len(old_order)] == old_order


def test_every_pinned_name_keeps_its_arguments():
    now = interface()
    assert [n for n, old in PINNED.items() if n not in now or not still_accepts(old, now[n])] == []


def test_every_public_name_and_argument_is_pinned():
    assert interface() == PINNED


@pytest.mark.parametrize(
    ("new", "accepts"),
    [
        ("a b=1 c=0 * k=2 m=3", True),
        ("a=0 b=1 * k=2", True),
        ("b=1 a=0 * k=2", False),
        ("a b=2 * k=2", False),
        ("a * b=1 k=2", False),
        ("a b=1 * k=2 m", False),
        ("a b=1", False),
    ],
)
def test_what_counts_as_a_break(new, accepts):
    assert still_accepts("a b=1 * k=2", new) == accepts
