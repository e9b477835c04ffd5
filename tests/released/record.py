"""Print the `interface.json` of the release that is first on the path.

PYTHONPATH=RELEASE python tests/released/record.py COMMIT > data/VERSION/interface.json
"""

import ast
import inspect
import json
import sys
from pathlib import Path

import gymnasium as gym
import typer

import agents
import cpet_gym
from agents import registry
from evaluation.cli import build_app

PACKAGES = ("cpet_gym", "agents", "evaluation")


def public_names(file):
    """The names without a leading underscore that a module defines or lists in `__all__`."""
    names = set()
    for statement in ast.parse(file.read_text("utf-8")).body:
        if isinstance(statement, ast.FunctionDef | ast.ClassDef):
            names.add(statement.name)
        elif isinstance(statement, ast.AnnAssign | ast.Assign):
            targets = getattr(statement, "targets", None) or [statement.target]
            nodes = [node for target in targets for node in ast.walk(target)]
            stored = [node for node in nodes if isinstance(node, ast.Name)]
            assigned = {node.id for node in stored if isinstance(node.ctx, ast.Store)}
            names |= assigned
            if "__all__" in assigned:
                names |= set(ast.literal_eval(statement.value))
    return sorted(name for name in names if not name.startswith("_"))


def modules():
    """Each module below the three packages, with its public names."""
    root = Path(cpet_gym.__file__).parent.parent
    found = {}
    for package in PACKAGES:
        for file in sorted((root / package).rglob("*.py")):
            name = ".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
            if name != package:
                found[name] = public_names(file)
    return found


def parameters(function):
    return list(inspect.signature(function).parameters)


def interface(commit):
    commands = typer.main.get_command(build_app()).commands
    specs = {name: spec for name, spec in gym.registry.items() if name.startswith("CPETLB-")}
    return {
        "commit": commit,
        "modules": modules(),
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
    """JSON in which each module, command, agent and id takes one line."""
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
