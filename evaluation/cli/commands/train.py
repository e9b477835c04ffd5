"""`cpet train`."""

import shlex
from typing import Annotated

import typer

from cpet_gym.support.text import printable
from evaluation.cli import options
from evaluation.cli.output import progress_bar, show, show_json
from evaluation.training import train


def command(
    env: options.Env,
    algo: Annotated[str, typer.Option(help="ppo, a2c or dqn.")] = "ppo",
    steps: Annotated[int, typer.Option(help="Actions to learn from.")] = 200_000,
    out: Annotated[str, typer.Option(help="The policy file to write.")] = "policy.zip",
    seed: options.Seed = 0,
    budget: Annotated[
        int | None, typer.Option(help="Pulls in an episode; by default the task's, or 600.")
    ] = None,
    pulls_per_action: Annotated[
        int | None, typer.Option(help="By default, as many as give four actions per instrument.")
    ] = None,
    reward: Annotated[str | None, typer.Option(help="dense (the default) or sparse.")] = None,
    hide_gamma: Annotated[bool, typer.Option("--hide-gamma", help="Train without Γ.")] = False,
    stop: Annotated[bool, typer.Option("--stop", help="Add the action 'stop and answer'.")] = False,
    pull_cost: Annotated[
        float | None, typer.Option(help="The cost of a pull, where a right answer earns 1.")
    ] = None,
    observation_version: Annotated[
        int | None,
        typer.Option(help="1, or 2 for a policy that plays any size; by default the task's."),
    ] = None,
    curve: Annotated[
        str | None, typer.Option(help="Draw the learning curve in this .png, .svg or .pdf file.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Train a policy to identify the best target, with stable-baselines3.

    A task id brings its family and budget. On any other ENV, each episode draws θ afresh.
    """
    with progress_bar("steps") as update:
        done = train(
            env,
            algo,
            steps,
            out,
            seed,
            budget=budget,
            pulls_per_action=pulls_per_action,
            reward=reward,
            hide_gamma=hide_gamma,
            progress=update,
            stop=stop,
            pull_cost=pull_cost,
            observation_version=observation_version,
            curve=curve,
        )
    if as_json:
        return show_json(done)
    task = done["task"]
    score = ["cpet", "run", env, "--agent", done["out"], "--agent", "round-robin"]
    score += ["--agent", "greedy", "--budget", str(task["budget"]), "--trials", "2000"]
    if cost := task.get("pull_cost"):
        score += ["--pull-cost", repr(cost)]
    show(
        f"Trained {algo} for {done['steps']:,} steps on the {done['reward']} reward: "
        f"{'up to ' * ('stop' in task)}{task['budget']:,} pulls an episode, "
        f"{task['pulls_per_action']:,} an action, "
        f"Γ {'hidden' if task['hide_gamma'] else 'known'}.",
        *([f"Drew the learning curve in {curve}."] if curve else []),
        f"Wrote {done['out']}. Score it with:",
    )
    # Unlike `show`, this does not break the line, so the command can be pasted.
    return print(" ", printable(shlex.join(score + ["--hide-gamma"] * task["hide_gamma"])))
