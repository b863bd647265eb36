"""The public interface as data. `python -m tests.public` prints it, for `tests/public.json`."""

import dataclasses
import enum
import inspect
import json

import jaxbsde as jb
from jaxbsde.__main__ import _parser

# The solver calls these on a method. They are not for users.
INTERNAL = set(dir(jb.Method))


def arguments(function):
    """Each as `name`, `name=default` or `**name`, with `*` before the keywords."""
    words = []
    for p in inspect.signature(function).parameters.values():
        if p.kind == p.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        default = getattr(p.default, "__name__", repr(p.default))
        stars = "**" * (p.kind == p.VAR_KEYWORD)
        words.append(stars + p.name + ("" if p.default is p.empty else f"={default}"))
    return " ".join(words)


def members(name, value):
    if not inspect.isclass(value):
        yield name, arguments(value) if inspect.isfunction(value) else ""
    elif issubclass(value, enum.Enum):
        yield from ((f"{name}.{member.name}", f"={member.value}") for member in value)
    elif issubclass(value, tuple):
        yield name, "=" + " ".join(value._fields)  # programs unpack it, so it cannot grow
    else:
        yield name, arguments(value) if dataclasses.is_dataclass(value) else ""
    for own, member in vars(value).items() if inspect.isclass(value) else ():
        public = not own.startswith("_") and not (own in INTERNAL and issubclass(value, jb.Method))
        if public and (inspect.isfunction(member) or isinstance(member, property)):
            yield from members(f"{name}.{own}", member)


def interface():
    """For each name, its arguments, or after `=` what it must stay exactly."""
    found = {}
    for module in (jb, jb.models, jb.drivers, jb.examples, jb.plot):
        for name in module.__all__:
            found |= members(f"{module.__name__}.{name}", getattr(module, name))
    found |= {f"example {name}": "" for name in jb.examples.EXAMPLES}
    for action in _parser()._actions:
        for flag in action.option_strings:
            found |= {f"flag {flag} {choice}".strip(): "" for choice in action.choices or [""]}
    return dict(sorted(found.items()))


if __name__ == "__main__":
    print(json.dumps(interface(), indent=0))
