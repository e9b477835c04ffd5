"""`cpet list`."""

import inspect
from typing import Any

from agents import registry
from cpet_gym import ENVIRONMENTS, TASKS
from cpet_gym.support.errors import InputError
from evaluation.cli import options
from evaluation.cli.output import show, show_json
from evaluation.scores.tables import table


def command(as_json: options.Json = False) -> None:
    """List the environments, the identification tasks and the agents."""
    envs, tasks = (
        [{"id": name, "about": _first_line(env)} for name, env in listed.items()]
        for listed in (ENVIRONMENTS, TASKS)
    )
    agents = [_agent_row(name) for name in registry.names()]
    if as_json:
        return show_json({"environments": envs, "tasks": tasks, "agents": agents})
    return show(
        table(["environment", "about"], (list(row.values()) for row in envs), left=2),
        "",
        table(["task", "about"], (list(row.values()) for row in tasks), left=2),
        "",
        table(
            ["agent", "guarantee", "needs", "about"], (list(row.values()) for row in agents), left=4
        ),
    )


def _agent_row(name: str) -> dict[str, str]:
    try:
        agent = registry.lookup(name)
    except InputError as error:
        return {"name": name, "guarantee": "none", "needs": "", "about": str(error)}
    marks = {"Γ": "needs_gamma", "θ": "reveal", "budget": "needs_budget"}
    return {
        "name": name,
        "guarantee": str(getattr(agent, "guarantee", "none")),
        "needs": ", ".join(mark for mark, member in marks.items() if getattr(agent, member, False)),
        "about": _first_line(agent),
    }


def _first_line(thing: Any) -> str:
    return (inspect.getdoc(thing) or "").partition("\n")[0]
