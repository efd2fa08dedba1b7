"""What has been released keeps working: each name, argument, position and flag."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest

import stbayes as sb
from stbayes.cli import main

RELEASED = json.loads(Path(__file__).with_name("public_interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED["python"])
def test_calls_still_bind(name):
    """An entry lists the arguments that have positions, then "*" and those that have none."""
    target, released = attrgetter(name)(sb), RELEASED["python"][name]
    if released is None:
        assert not inspect.isfunction(target)
        return
    positional, _, keywords = (part.split() for part in released.partition("*"))
    signature = inspect.signature(target)
    bound = signature.bind(*positional, **{keyword: keyword for keyword in keywords})
    assert all(argument == given for argument, given in bound.arguments.items())


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_flags_remain(command):
    flags = {flag for p in main.commands[command].params for flag in p.opts + p.secondary_opts}
    assert flags >= set(RELEASED["commands"][command].split())


def test_every_public_name_is_listed():
    assert set(sb.__all__) == {name.split(".")[0] for name in RELEASED["python"]}
