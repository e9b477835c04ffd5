"""The samples that agents need before they stop, against the floor and against outside figures."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from publishing import Figures, Run, code, main, many, most_errors, over_floor, rests_on

from cpet_gym import instances
from evaluation import Results, benchmark, floor
from evaluation.scores.tables import count
from evaluation.suites import read_suite
from evaluation.support import disk, plotting

JUMP_AROUND = "CPETLB-JumpAround-v0"
TRIALS = 500

TUNED_CPEG = "cpeg(noise_bound=0.913)"
"""The largest variance of JumpAround's outcome under any instrument."""

TRACKERS = ("track-iv", "top-two", "lingape", "lingame", "frank-wolfe")
COMPARED = {
    False: [*TRACKERS, "certified-iv", TUNED_CPEG, "rage", "cpeg"],
    True: [*TRACKERS, "certified-iv", "cpeug"],
}
"""The agents with Γ known, and with Γ hidden."""

GAMMA = {False: "known", True: "hidden"}

OUTSIDE = {
    "Track-and-Stop, its authors' code": {"bernoulli-4": 3844, "bernoulli-5": 1383},
    "LinGame-C, as published": {"soare-2d": 6854},
    "RAGE, its authors' code": {"soare": 788_000, "transductive": 35_900},
}
"""Mean samples that others' code or papers give. `literature-v1.toml` names the sources."""


@rests_on(*TRACKERS, "certified-iv", "cpeg", "rage", "cpeug")
def jump_around(run: Run) -> Figures:
    """Every agent on the paper's first experiment."""
    results = {
        hidden: run.evaluate(JUMP_AROUND, agents, TRIALS, hide_gamma=hidden)
        for hidden, agents in COMPARED.items()
    }
    summaries = {hidden: own.summary() for hidden, own in results.items()}
    draw(summaries, run.pictures / "near-floor.png")

    rows = [["The floor", "", *(many(own[0]["floor"]) for own in summaries.values())]]
    for agent in dict.fromkeys([*COMPARED[False], *COMPARED[True]]):
        found = [{row["agent"]: row for row in own}.get(agent) for own in summaries.values()]
        guarantee = next(row["guarantee"] for row in found if row)
        means = [many(row["mean_samples"]) if row else "-" for row in found]
        rows.append([code(agent), guarantee, *means])
    errors = most_errors([*results[False], *results[True]])
    method = f"mean samples in {TRIALS} trials. The highest error rate is {errors}"
    return Figures(["Agent", "Guarantee", "Γ known", "Γ hidden"], rows, method, left=2)


def draw(summaries: dict[bool, list[dict[str, Any]]], path: Path) -> None:
    figure = plotting.new_figure(8, 5.6)
    heights = [len(rows) for rows in summaries.values()]
    panels = figure.subplots(2, sharex=True, height_ratios=heights)
    colours = dict(zip(("proved", "empirical", "asymptotic"), plotting.COLOURS, strict=False))
    for axes, (hidden, rows) in zip(panels, summaries.items(), strict=True):
        least = rows[0]["floor"]
        for place, row in enumerate(rows):
            mean, (low, high) = row["mean_samples"], row["samples_interval"]
            axes.barh(place, mean - least, 0.65, least, color=colours[row["guarantee"]])
            axes.plot([low, high], [place] * 2, color="black")
            words = f"  {count(mean / least)} × floor, {row['guarantee']}"
            axes.text(high, place, words, va="center", fontsize=9)
        axes.axvline(least, color="black", linestyle="--", linewidth=1)
        axes.set_yticks(np.arange(len(rows)), [row["agent"] for row in rows])
        axes.set(xscale="log", xlim=(1500, 1e10), ylim=(len(rows) - 0.5, -0.5))
        axes.set_title(f"Γ {GAMMA[hidden]}; the floor is dashed", loc="left", fontsize=10)
    panels[1].set_xlabel("mean samples on JumpAround at δ = 0.1, with 95% intervals")
    plotting.save(figure, path, disk.Outputs(force=True))


@rests_on("track-iv")
def limits(run: Run) -> Figures:
    """`track-iv` at a smaller δ, with a horizon, and with four batches."""
    cases = {"JumpAround": instances.jump_around(), "Membership": instances.membership()}
    rows, results = [], []
    for name, instance in cases.items():
        for hidden, gamma in GAMMA.items():
            horizon = round(10 * floor(instance, 0.1, hidden))
            settings = [
                ("track-iv", 0.1),
                (f"track-iv(horizon={horizon})", 0.1),
                (f"track-iv(horizon={horizon}, batches=4)", 0.1),
                ("track-iv", 0.01),
            ]
            own = [
                run.evaluate(instance, [agent], TRIALS, delta=delta, hide_gamma=hidden)[0]
                for agent, delta in settings
            ]
            assert all(trial.stopped for result in own for trial in result.trials)
            rows.append([name, gamma, *map(over_floor, own)])
            results += own
    headers = ["Instance", "Γ", "No limit", "A horizon", "And four batches", "δ = 0.01"]
    method = f"{TRIALS} trials, which all stopped. The highest error rate is {most_errors(results)}"
    return Figures(headers, rows, method, left=2)


@rests_on("track-iv", "certified-iv")
def goals(run: Run) -> Figures:
    """Our two agents on JumpAround, with the other goals."""
    trials, rows, results = 250, [], []
    for goal in ("beats(4)", "above(0.975)", "top(2)", "above(0.7)"):
        known, hidden = (
            run.evaluate(JUMP_AROUND, ["track-iv", "certified-iv"], trials, goal=goal, hide_gamma=h)
            for h in GAMMA
        )
        own = [known[0], hidden[0], known[1], hidden[1]]
        rows.append([code(goal), *map(over_floor, own)])
        results += own
    headers = ["Goal", "`track-iv`, Γ known", "Γ hidden", "`certified-iv`, Γ known", "Γ hidden"]
    method = f"{trials} trials. The highest error rate is {most_errors(results)}"
    return Figures(headers, rows, method)


@rests_on("certified-iv")
def rare_outcomes(run: Run) -> Figures:
    """`certified-iv`, where the outcome's range is far wider than its spread."""
    conversions = instances.compliance([[0.9, 0.1], [0.1, 0.9]], [0.0012, 0.0008], outcome="binary")
    cases = {"Conversions of 0.12% against 0.08%": conversions, "Revenue": "CPETLB-Revenue-v0"}
    trials, rows = 200, []
    for name, env in cases.items():
        own = [run.evaluate(env, ["certified-iv"], trials, hide_gamma=h)[0] for h in GAMMA]
        rows.append([name, *map(over_floor, own)])
    return Figures(["Instance", "Γ known", "Γ hidden"], rows, f"{trials} trials")


@rests_on("track-iv", "lingame", "frank-wolfe", "certified-iv", "rage")
def literature(run: Run) -> Figures:
    """The suite's stored baselines, two variants, and the figures of others."""
    variants = ["track-iv(growth=0.03)", "lingame(optimism=True)"]
    suite = read_suite("literature-v1")
    shipped = [r for r in benchmark(suite.name, stored=True) if r.agent in suite.baselines]
    results = Results([*run.benchmark(suite.name, variants), *shipped])
    cases = [case.name for case in suite.cases]

    rows = [["The floor", *(many(results[case, "rage"].summary()["floor"]) for case in cases)]]
    for name, means in OUTSIDE.items():
        rows.append([f"*{name}*", *(many(means[case]) if case in means else "" for case in cases)])
    for agent in sorted({result.agent for result in results}, reverse=True):
        means = [results[case, agent].summary()["mean_samples"] for case in cases]
        rows.append([code(agent), *map(many, means)])
    trials = len(results[0].trials)
    method = f"mean samples in {trials:,} trials. The highest error rate is {most_errors(results)}"
    return Figures(["", *map(code, cases)], rows, method)


if __name__ == "__main__":
    main(__doc__, [jump_around, limits, goals, rare_outcomes, literature])
