"""A program written against a release keeps working."""

import importlib
import inspect
import json
import pkgutil

import gymnasium as gym
import pytest
import typer
from gymnasium.envs.registration import load_env_creator

import agents
import cpet_gym
from evaluation.cli import build_app

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

WITHDRAWN = {
    "agents.inference.evidence.DECISIVE_CELL",
    "agents.inference.evidence.HIDDEN_CELL",
    "agents.inference.evidence.NEGLIGIBLE_CELL",
    "agents.inference.evidence.RARE_CELL",
    "cpet_gym.files.cells.Cells",
    *(f"cpet_gym.tasks.laws.{kind}Law" for kind in ("", "Any", "Binary", "Drifting", "Gaussian")),
    *(f"cpet_gym.tasks.laws.{name}" for name in ("LevelLaw", "LinearLaw", "SphereLaw")),
    *("cpet_gym.tasks.laws.Moments", "cpet_gym.tasks.laws.law_of", "cpet_gym.tasks.quick.Geometry"),
    *("evaluation.analysis.page.write_page", "evaluation.analysis.verdict.refuse_overwrite"),
    *("evaluation.store.disk", "evaluation.support.origins"),
}
"""Inner parts of moved modules that no release offered, and that have no successor."""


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


def test_every_released_name_takes_its_released_parameters(release):
    names = json.loads((release / "names.json").read_text("utf-8"))["names"]
    faults = {}
    for name, parameters in names.items():
        found = pkgutil.resolve_name(name)
        if parameters and (broken := list(broken_calls(parameters, found))):
            faults[name] = broken
    assert len(names) > 200
    assert WITHDRAWN.isdisjoint(names)
    assert faults == {}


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


def test_every_released_module_imports_and_hangs_on_its_package(interface):
    for name in interface["modules"].keys() - WITHDRAWN:
        package, _, leaf = name.rpartition(".")
        assert importlib.import_module(name).__doc__, name
        assert hasattr(importlib.import_module(package), leaf), name


def test_a_module_that_moved_has_its_public_names_under_the_old_path(interface):
    lost = set()
    for path, names in interface["modules"].items():
        if path in WITHDRAWN:
            continue
        module = importlib.import_module(path)
        if module.__name__ != path or not hasattr(module, "__file__"):
            lost |= {f"{path}.{name}" for name in names if not hasattr(module, name)}
    assert sorted(lost - WITHDRAWN) == []


def test_every_released_flag_is_still_taken(interface):
    commands = typer.main.get_command(build_app()).commands
    for name, flags in interface["flags"].items():
        assert set(flags) <= {flag for option in commands[name].params for flag in option.opts}


def test_every_released_agent_keeps_its_name_and_its_options_in_order(interface):
    for name, options in interface["agents"].items():
        now = inspect.signature(type(agents.make(name))).parameters
        assert list(now)[: len(options)] == options, name


def test_every_released_id_keeps_its_arguments_and_its_stored_entry_point(interface):
    for name, arguments in interface["environments"].items():
        now = inspect.signature(cpet_gym.ENVIRONMENTS[name].build).parameters
        assert list(now)[: len(arguments)] == arguments
    for name, entry_point in interface["entry_points"].items():
        assert load_env_creator(entry_point) is load_env_creator(gym.spec(name).entry_point)
    for name, entry_point in interface["vector_entry_points"].items():
        assert load_env_creator(entry_point) == load_env_creator(gym.spec(name).vector_entry_point)
