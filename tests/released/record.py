"""Print the interface of a release, for the tests to hold later code to.

python -m tests.released.record COMMIT > tests/released/interface.json
"""

import inspect
import json
import sys

import gymnasium as gym
import typer

import agents
import cpet_gym
from agents import registry
from docs.tools import api
from evaluation.cli import build_app


def offered():
    """Each public name, with the name, kind and optionality of each of its parameters."""
    found = {}
    for name, thing in api.public_names().items():
        found[name] = described(thing)
        for member in api.members(thing):
            found[f"{name}.{member}"] = described(getattr(thing, member))
    return found


def described(thing):
    is_class = inspect.isclass(thing) and not issubclass(thing, BaseException)
    if not (is_class or inspect.isfunction(thing) or inspect.ismethod(thing)):
        return []
    given = inspect.signature(thing).parameters.values()
    return [[p.name, p.kind.name, p.default is not p.empty] for p in given]


def parameters(function):
    return list(inspect.signature(function).parameters)


def interface(commit):
    commands = typer.main.get_command(build_app()).commands
    specs = {name: spec for name, spec in gym.registry.items() if name.startswith("CPETLB-")}
    return {
        "commit": commit,
        "names": offered(),
        "flags": {
            name: [flag for option in command.params for flag in option.opts if flag[0] == "-"]
            for name, command in commands.items()
        },
        "agents": {name: parameters(type(agents.make(name))) for name in registry.built_in()},
        "environments": {
            name: parameters(environment.build)
            for name, environment in cpet_gym.ENVIRONMENTS.items()
        },
        "entry_points": {name: spec.entry_point for name, spec in specs.items()},
        "vector_entry_points": {
            name: spec.vector_entry_point
            for name, spec in specs.items()
            if isinstance(spec.vector_entry_point, str)
        },
    }


def one_entry_a_line(content):
    """JSON in which each name, command, agent and id takes one line."""
    sections = []
    for title, section in content.items():
        text = json.dumps(section)
        if isinstance(section, dict):
            lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in section.items()]
            text = "{\n" + ",\n".join(lines) + "\n }"
        sections.append(f" {json.dumps(title)}: {text}")
    return "{\n" + ",\n".join(sections) + "\n}"


if __name__ == "__main__":
    print(one_entry_a_line(interface(sys.argv[1])))
