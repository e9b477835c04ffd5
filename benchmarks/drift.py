"""What drift does to the paper's agents and to ours, and what allowing for it costs.

python benchmarks/drift.py [--log FILE] [--picture FILE]
"""

import argparse
from dataclasses import replace

import numpy as np
from measure import report

from cpet_gym import Drift, instances
from cpet_gym.instances.replay import replay
from evaluation import evaluate
from evaluation.scores.statistics import rate_interval
from evaluation.scores.tables import count, percent
from evaluation.support import plotting

AGENTS = ("cpeg", "cpeug", "ucb-iv", "track-iv(drift=False)", "track-iv", "certified-iv")
SIZES = (0, 0.3, 1, 3, 10)
"""The level's reach, over the noise's standard deviation."""

UCB_BUDGET = 6000


def cost(trials, log):
    """Both sides see the same seeds."""
    cases = {"JumpAround": instances.jump_around(), "Compliance": instances.compliance()}
    cases |= {log: replay(log)} if log else {}
    for name, instance in cases.items():
        for hidden in (False, True):
            pair = ["track-iv", "track-iv(drift=True)"]
            plain, within = evaluate(instance, pair, trials, hide_gamma=hidden).summary()
            title = f"track-iv, {name}, Γ {'hidden' if hidden else 'known'}, drift=True over off"
            report(title, within["mean_samples"] / plain["mean_samples"], at_most=1.15)


def harm(trials):
    """Each agent's summary at each size, under a random walk with days of 200 pulls."""
    rows = {agent: [] for agent in AGENTS}
    for size in SIZES:
        instance = replace(instances.compliance(), drift=Drift("walk", 0.5 * size, 200))
        for agent, found in rows.items():
            budget = UCB_BUDGET if agent == "ucb-iv" else None
            found += evaluate(instance, [agent], trials, budget=budget).summary()
    print("\n| Agent |", " | ".join(f"Size {size:g}" for size in SIZES), "|")
    print("| --- " + "| ---: " * len(SIZES) + "|")
    for agent, found in rows.items():
        cells = (
            f"{percent(1 - r['identification_rate'])}, {r['mean_samples']:,.0f}" for r in found
        )
        print(f"| `{agent}` |", " | ".join(cells), "|")
    return rows


def picture(rows, path):
    figure = plotting.new_figure(9, 4.2)
    wrong, samples = figure.subplots(1, 2, sharex=True)
    places = np.arange(len(SIZES))
    for index, (agent, found) in enumerate(rows.items()):
        style, n = plotting.style(index), found[0]["trials"]
        rates = 100 * (1 - np.array([row["identification_rate"] for row in found]))
        ends = 100 * np.array([rate_interval(round(rate * n / 100), n) for rate in rates])
        shifted = places + 0.05 * (index - 2.5)
        wrong.errorbar(shifted, rates, np.abs(ends.T - rates), elinewidth=0.7, label=agent, **style)
        samples.plot(places, [row["mean_samples"] for row in found], **style)
    wrong.axhline(10, color="black", linestyle="--", linewidth=1, label="δ = 10%")
    wrong.set(ylabel=f"wrong answers (%), of {count(n)} trials")
    samples.set(ylabel="mean samples", yscale="log")
    wrong.set_xticks(places, [f"{size:g}" for size in SIZES])
    figure.supxlabel("how far the level can drift, in standard deviations of the noise", size=10)
    figure.legend(loc="outside upper center", ncols=4, fontsize=9)
    plotting.save(figure, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=60, help="for each point of the picture")
    parser.add_argument("--cost-trials", type=int, default=800, help="for each side of a ratio")
    parser.add_argument("--log", help="a real experiment's log, to replay as a third instance")
    parser.add_argument("--picture", help="where to draw the comparison")
    given = parser.parse_args()
    if given.picture:
        picture(harm(given.trials), given.picture)
    cost(given.cost_trials, given.log)
