"""A program that follows the docs of the last release keeps working. See `record.py`."""

import inspect
import json
import pkgutil
from pathlib import Path

import gymnasium as gym
import pytest
import typer
from gymnasium.envs.registration import load_env_creator

import agents
import cpet_gym
from docs.tools import api
from evaluation.cli import build_app

INTERFACE = json.loads(Path(__file__).with_name("interface.json").read_text("utf-8"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def broken_calls(released, function):
    """The ways in which a call that fitted the `released` parameters could now fail."""
    now = inspect.signature(function).parameters
    for place, (name, kind, optional) in enumerate(released):
        if name not in now:
            yield f"{name} is gone"
        elif kind != now[name].kind.name and now[name].kind.name != "POSITIONAL_OR_KEYWORD":
            yield f"{name} is passed differently"
        elif kind in POSITIONAL and list(now).index(name) != place:
            yield f"{name} has moved"
        elif optional and now[name].default is inspect.Parameter.empty:
            yield f"{name} has lost its default"
    for name in now.keys() - {name for name, _, _ in released}:
        if now[name].default is inspect.Parameter.empty and "VAR" not in now[name].kind.name:
            yield f"{name} is new and required"


def test_every_released_name_takes_its_released_parameters():
    names = INTERFACE["names"]
    faults = {}
    for name, parameters in names.items():
        found = pkgutil.resolve_name(name)
        if parameters and (broken := list(broken_calls(parameters, found))):
            faults[name] = broken
    assert len(names) > 200
    assert faults == {}


def test_every_released_name_is_still_in_the_public_list():
    released = {name: pkgutil.resolve_name(name) for name in INTERFACE["names"]}
    for name, thing in released.items():
        owner = pkgutil.resolve_name(name.rpartition(".")[0])
        if inspect.ismodule(owner) and not inspect.ismodule(thing):
            assert name in api.public_names()


@pytest.mark.parametrize(
    ("function", "fault"),
    [
        (lambda a: 0, "b is gone"),
        (lambda a, c=0, b=0: 0, "b has moved"),
        (lambda a, *, b=0: 0, "b is passed differently"),
        (lambda a, b: 0, "b has lost its default"),
        (lambda a, b=0, *, c: 0, "c is new and required"),
    ],
)
def test_the_check_of_parameters_sees_each_kind_of_break(function, fault):
    released = [["a", "POSITIONAL_OR_KEYWORD", False], ["b", "POSITIONAL_OR_KEYWORD", True]]
    assert list(broken_calls(released, function)) == [fault]


def test_every_released_flag_is_still_taken():
    commands = typer.main.get_command(build_app()).commands
    for name, flags in INTERFACE["flags"].items():
        assert set(flags) <= {flag for option in commands[name].params for flag in option.opts}


def test_every_released_agent_keeps_its_name_and_its_options_in_order():
    for name, options in INTERFACE["agents"].items():
        now = inspect.signature(type(agents.make(name))).parameters
        assert list(now)[: len(options)] == options, name


def test_every_released_id_keeps_its_arguments_and_its_stored_entry_point():
    for name, arguments in INTERFACE["environments"].items():
        now = inspect.signature(cpet_gym.ENVIRONMENTS[name].build).parameters
        assert list(now)[: len(arguments)] == arguments
    for name, entry_point in INTERFACE["entry_points"].items():
        assert load_env_creator(entry_point) is load_env_creator(gym.spec(name).entry_point)
    for name, entry_point in INTERFACE["vector_entry_points"].items():
        assert load_env_creator(entry_point) == load_env_creator(gym.spec(name).vector_entry_point)
