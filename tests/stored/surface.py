"""What a user can name: commands, flags, Python names and scenario keys, as a flat table.

Each release's surface.json is this table as that release gave it.
"""

import dataclasses
import inspect
import io
import re
import runpy
import sys
from contextlib import redirect_stdout
from functools import cached_property
from importlib import import_module
from unittest import mock

MODULES = ("airbed", "nodes.scheme", "nodes.maths")


def call_module(module, *arguments):
    """`python -m module arguments` in this process, which it leaves as it was. Returns what it printed."""
    with (
        mock.patch.object(sys, "argv", [module, *map(str, arguments)]),
        mock.patch.object(sys, "path", list(sys.path)),
        mock.patch.dict("os.environ"),
        mock.patch("signal.signal"),
        redirect_stdout(io.StringIO()) as printed,
    ):
        try:
            runpy.run_module(module, run_name="__main__")
        except SystemExit as ending:
            assert not ending.code, f"python -m {module} {arguments} ended with {ending.code}"
    return printed.getvalue()


def command_line(*command):
    """A command's arguments and flags, read from its help."""
    shown = call_module("airbed", *command, "--help")
    usage = " ".join(shown.split("\n\n")[0].split()).partition("[OPTIONS]")[2]
    flags = {}
    for entry in re.split(r"\n  (?=-)", shown.partition("\nOptions:")[2].partition("\n\n")[0])[1:]:
        head = re.split(r"\s{2,}", entry)[0]
        text = " ".join(entry.split())
        default = re.search(r"\[default: ([^;\]]*)", text)
        for flag in re.findall(r"(?<!\S)--?[a-z][\w-]*", head):
            flags[flag] = {
                "takes a value": not head.split()[-1].startswith("-"),
                "required": "required]" in text,
                "default": default and default[1],
            }
    arguments = [{"optional": word[0] == "[", "many": "..." in word} for word in usage.split()]
    return {"arguments": arguments, "flags": flags}


def parameters(function):
    """[name, kind, default] of each. A parameter with no default has None there."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else _text(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def python_names():
    """Each public name and member, with its parameters if it has any."""
    names = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            path = f"{module.__name__}.{name}"
            names[path] = parameters(thing) if inspect.isfunction(thing) else None
            if inspect.isclass(thing) and name != "Scenario" and not issubclass(thing, Exception):
                names |= _members(path, thing)
    return names


def scenario_defaults():
    import airbed

    found = {}
    for name, section in vars(airbed.Scenario()).items():
        if hasattr(section, "__dict__"):
            found |= {f"{name}.{key}": value for key, value in vars(section).items()}
        else:
            found[name] = section
    return found


def _members(path, kind):
    found = {path: parameters(kind)}
    if dataclasses.is_dataclass(kind):
        found |= {f"{path}.{field.name}": None for field in dataclasses.fields(kind)}
    for name, member in inspect.getmembers(kind):
        if inspect.isfunction(member) and name[0] != "_":
            found[f"{path}.{name}"] = parameters(member)
        elif isinstance(member, property | cached_property) and name[0] != "_":
            found[f"{path}.{name}"] = None
    return found


def _text(default):
    return default.__name__ if inspect.isclass(default) else repr(default)
