"""Arguments that several commands take."""

from typing import Annotated

import typer

Env = Annotated[
    str,
    typer.Argument(
        metavar="ENV",
        help="An id, an id with arguments such as 'CPETLB-Soare-v0(d=3)', a TOML or JSON file, "
        "or an experiment's log.",
    ),
]
Delta = Annotated[float, typer.Option(help="The accepted chance of a wrong answer.")]
Goal = Annotated[
    str,
    typer.Option(
        help="What to name: best, 'top(m)', 'beats(i)' for all targets better than target i, or "
        "'above(v)'."
    ),
]
Seed = Annotated[int, typer.Option(help="The root of all randomness.")]
Jobs = Annotated[int, typer.Option(help="Worker processes; -1 for one per core.")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is here."),
]
Out = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="Keep every trial here. The same command then resumes."),
]
AGENT_HELP = (
    "A name, 'name(option=value)', my_file.py:MyAgent, my_package.module:MyAgent or policy.zip "
    "('policy.zip(deterministic=False)' samples its actions). Repeat to compare."
)
