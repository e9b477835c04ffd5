"""`cpet run`."""

from typing import Annotated

import typer

from evaluation.cli import options
from evaluation.cli.output import exit_on_failures, running, show, show_json
from evaluation.running.api import evaluate
from evaluation.scores.tables import summary_tables


def command(
    env: options.Env,
    agent: options.Agents = None,
    trials: Annotated[int, typer.Option(help="Runs of each agent.")] = 100,
    delta: options.Delta = 0.1,
    seed: options.Seed = 0,
    budget: Annotated[int | None, typer.Option(help="The most samples in a trial.")] = None,
    hide_gamma: options.HideGamma = False,
    goal: options.Goal = "best",
    batches: Annotated[int | None, typer.Option(help="The most batches in a trial.")] = None,
    pull_cost: Annotated[
        float | None,
        typer.Option(help="Score by return: 1 for a right answer, less this for each pull."),
    ] = None,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    out: options.Out = None,
    as_json: options.Json = False,
    sweep: options.Sweep = None,
    cut_off: Annotated[
        int | None,
        typer.Option(help="End a trial after this many batches, without telling the agent."),
    ] = None,
    costs: options.Costs = None,
) -> None:
    """Compare agents on an environment."""
    with running(out) as update:
        results = evaluate(
            env,
            options.named_agents(agent, sweep, required=True),
            trials,
            delta,
            seed,
            budget,
            hide_gamma,
            goal=goal,
            batches=batches,
            pull_cost=pull_cost,
            costs=costs,
            cut_off=cut_off,
            jobs=jobs,
            scheduler=scheduler,
            out=out,
            keep_going=True,
            progress=update,
        )
    # Bad input that left nothing to show gets its one message and no more.
    if any(result.trials or result.failures[0].cause != "input" for result in results):
        if as_json:
            show_json({"results": results.summary()})
        else:
            show(summary_tables(results.summary()))
    exit_on_failures(results)
