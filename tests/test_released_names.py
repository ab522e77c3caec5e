"""Programs written against a release keep working. Names, parameters and flags may be added, but not taken or moved.

Each JSON file lists what a release offered, and never changes: version 0.1.0, and commit a37e647. A parameter that ends
in "=" has a default, and those after "*" or "*args" are passed by name. What a class inherits from Transformers is left
out.
"""

import argparse
import inspect
import json
from pathlib import Path
from pkgutil import resolve_name as resolve

import pytest

from afa_hf.cli.main import build_parser

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("released_*.json"))}


def released(section):
    return [
        pytest.param(*entry, id=f"{release}-{entry[0]}")
        for release, lists in RELEASES.items()
        for entry in lists[section].items()
    ]


def parameters(thing):
    if not callable(thing):
        return None
    listed = []
    for each in inspect.signature(thing).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not {"*", "*args"} & set(listed):
            listed.append("*")
        starred = {each.VAR_POSITIONAL: "*args", each.VAR_KEYWORD: "**kwargs"}
        listed.append(starred.get(each.kind) or each.name + ("" if each.default is each.empty else "="))
    return listed


def commands():
    """For each command, how many values each flag or positional argument takes, and whether it is required."""
    (subparsers,) = (each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
    return {
        command: {
            name: [action.nargs, action.required]
            for action in parser._actions
            for name in action.option_strings or [f"#{parser._get_positional_actions().index(action) + 1}"]
        }
        for command, parser in subparsers.choices.items()
    }


def breaks(old, new):
    """Why a call that suited the parameters `old` may not suit `new`."""

    def positional(listed):
        end = next((index for index, name in enumerate(listed) if name.startswith("*")), len(listed))
        return [name.rstrip("=") for name in listed[:end]]

    problems = [f"{name} is gone or needed" for name in old if name != "*" and not {name, f"{name}="} & set(new)]
    problems += [f"{name} is new and needed" for name in new if name.isidentifier() and name not in old]
    if positional(new)[: len(positional(old))] != positional(old):
        problems.append("the order has changed")
    return problems


@pytest.mark.parametrize(("name", "old"), released("names"))
def test_a_released_name_takes_its_released_arguments(name, old):
    new = parameters(resolve(name))
    assert new is None if old is None else breaks(old, new) == []


@pytest.mark.parametrize(("command", "old"), released("commands"))
def test_a_released_command_takes_its_released_flags(command, old):
    new = commands()[command]
    assert {flag: new[flag][0] for flag in old if flag in new} == {flag: count for flag, (count, _) in old.items()}
    assert {flag for flag in new if new[flag][1]} <= {flag for flag in old if old[flag][1]}


@pytest.mark.parametrize(
    ("new", "is_compatible"),
    [
        (["a=", "b=", "d=", "*", "e=", "c="], True),
        (["a", "b=", "c="], True),
        (["a", "d=", "b=", "*", "c="], False),
        (["a", "*", "b=", "c="], False),
        (["a", "b", "*", "c="], False),
        (["a", "b="], False),
        (["a", "b=", "*", "c=", "d"], False),
    ],
)
def test_only_additions_pass(new, is_compatible):
    assert (not breaks(["a", "b=", "*", "c="], new)) == is_compatible
