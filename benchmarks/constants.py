"""What each tuning constant of `track-iv` does: the cases that it is for, with it and without it.

python benchmarks/constants.py [NAME ...] [--trials N]
"""

import argparse
import contextlib
import math
import sys
from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np
from measure import two_arms

from agents.adaptive import TrackIV
from agents.design import apportion
from cpet_gym import instances
from cpet_gym.instances.hard import with_group
from cpet_gym.instances.replay import replay
from cpet_gym.noise import ShiftedNoise
from evaluation import evaluate


class EvenSplit(TrackIV):
    def allocate(self, evidence, samples):
        return apportion(np.ones(self.problem.n_instruments), samples)


def mixed(d, strength):
    """A table in which the share `strength` take what is encouraged, and the rest choose evenly."""
    return strength * np.eye(d) + (1 - strength) / d


def idle(size):
    """Instruments that move almost nobody, and a strong selection bias towards the worse choice."""
    uptake = 0.5 + 1e-4 * np.linspace(-1, 1, size)
    return instances.compliance(np.column_stack([uptake, 1 - uptake]), [1e-3, 0], [0, 3], 0.2)


HIDDEN = {"hide_gamma": True}
FIVE_ARMS = instances.compliance(np.eye(5), [0.3, 0.21, 0.2, 0.19, 0.18], outcome="binary")
TIE = two_arms(0.8, theta=[1e-5, 0], bias=[0, 0.5])
MANY_CLAIMS = instances.compliance(np.eye(30), np.resize([0.05, -0.05], 30), noise_sd=1)
UNEVEN_CLAIMS = instances.compliance(np.eye(8), [0.02, -0.02, 0.1, -0.1, 0.2, -0.2, 0.4, -0.4])
RARE_BUYERS = with_group(np.eye(2), np.zeros(2), np.array([0, 1e-3]), 1e-3, 0.0)
NO_RANGE = replace(RARE_BUYERS, noise=ShiftedNoise(RARE_BUYERS.noise, np.zeros(2)))
CIRCLE = np.column_stack([np.cos(np.arange(300)), np.sin(np.arange(300))])
MANY_ARMS = instances.linear_sem(CIRCLE, np.eye(2), np.eye(2), [1e-3, 0], np.eye(3))
RARE_CELL = replay(
    {
        "encouragement": [0, 0, 0, 1, 1, 1],
        "treatment": [0, 0, 1, 1, 1, 0],
        "outcome": [-1.05, -0.85, 2000, -0.1, 0.1, 0.05],
        "count": [9995, 9995, 10, 9000, 9000, 2000],
    }
)
DEFIERS = two_arms(0.98, theta=[0.1, 0], bias=[-20, 0], noise_sd=0.1)
TIE_OF_FIVE = instances.compliance(mixed(5, 0.6), [0.002, 0, 0, 0, 0], np.arange(5) / 4)
SPARE_TABLE = [[0.99, 0.01], [1, 0], [1, 0], [0, 1], [0, 1], [0, 1]]
SPARE_AND_RARE = instances.compliance(SPARE_TABLE, [0.02, 0], [0, 30], 0.1)
LOSSES = np.array([0.0, -1, -1, -1])
RARE_LOSERS = with_group(mixed(4, 0.9), -LOSSES / 2, LOSSES, 0.01, 0.1)
FOUR_BATCHES = "horizon=100000, batches=4"

CASES = {
    "JumpAround": ("CPETLB-JumpAround-v0", "", {}),
    "JumpAround, horizon": ("CPETLB-JumpAround-v0", "horizon=50000", {}),
    "JumpAround, 4 batches": ("CPETLB-JumpAround-v0", FOUR_BATCHES, HIDDEN),
    "JumpAround, 4 short batches": ("CPETLB-JumpAround-v0", "horizon=25000, batches=4", HIDDEN),
    "five Bernoulli arms": (FIVE_ARMS, "", {}),
    "near tie, 4 batches": (TIE, FOUR_BATCHES, {"delta": 0.03}),
    "2 idle instruments": (idle(2), "horizon=100000, batches=1", HIDDEN),
    "8 idle instruments": (idle(8), "horizon=100000, batches=1", HIDDEN),
    "30 claims": (MANY_CLAIMS, "", {"goal": "above(0)"}),
    "uneven claims": (UNEVEN_CLAIMS, "", {"goal": "above(0)"}),
    "compliance, budget": ("family:compliance(vary=1.25)", "", {"budget": 2500}),
    "rare cell, 3 batches": (DEFIERS, "horizon=3000, batches=3", HIDDEN),
    "rare buyers, tolerance": (NO_RANGE, "tolerance=1e-4", HIDDEN),
    "300 instruments, two pulls each": (MANY_ARMS, EvenSplit(horizon=640, batches=1), {}),
    "a promised cell of 0.05%": (RARE_CELL, "", {"delta": 0.01}),
    "linear, small budget": ("family:linear(gap=0.3, vary=1.25)", "", {"budget": 240}),
    "rare defiers, horizon": ("tie(draw=1):rare-defiers", "horizon=100000", HIDDEN),
    "heavy tail, horizon": ("tie(draw=1):heavy-tail", "horizon=1000000", {}),
    "weak instruments, tolerance": ("tie(beyond=0.2):weak-instruments", "tolerance=0.2", HIDDEN),
    "near tie of five": (TIE_OF_FIVE, "", {}),
    "Revenue, hidden": (instances.revenue(), "", HIDDEN),
    "over-identified, one rare cell, hidden": (SPARE_AND_RARE, "", HIDDEN),
    "1% of each rival's takers lose much, hidden": (RARE_LOSERS, "", HIDDEN),
}
"""Each is an environment, the agent or `track-iv`'s options, and the run's settings."""

REMOVALS = {
    "PRIOR_PULLS": (1 + 1e-9, ["300 instruments, two pulls each"]),
    "QUIET_SHARE": (0, ["Revenue, hidden"]),
    "FREEDOM_PER_ROOT": (1e18, ["a promised cell of 0.05%", "rare defiers, horizon"]),
    "SPARE_LUCK": (0, ["8 idle instruments"]),
    "SIGN_MARGIN": (-9, ["2 idle instruments"]),
    "DOUBTFUL": (0, ["over-identified, one rare cell, hidden"]),
    "BLAMED_SHARE": (0, ["1% of each rival's takers lose much, hidden"]),
    "TRUSTED_EVENTS": (1e-9, ["heavy tail, horizon"]),
    "END_MARGIN": (1, ["weak instruments, tolerance"]),
    "FREE_CLAIMS": (1e9, ["30 claims"]),
    "EVEN_PART": (0, ["uneven claims"]),
    "CONSTANT_PULLS": (0, ["rare buyers, tolerance"]),
    "LEAST_SCORE_BIAS": (0, ["five Bernoulli arms"]),
    "LEAST_GAP_ERRORS": (0, ["five Bernoulli arms"]),
    "EXPLORATION": (0, ["near tie of five"]),
    "BUDGET_GROWTH": (1, ["compliance, budget"]),
    "FIRST_BUDGET_SHARE": (9, ["linear, small budget"]),
    "OVERSHOOT": (0, ["JumpAround"]),
    "HOPE_WITH_HORIZON": (1, ["JumpAround, horizon"]),
    "WINDOW_START": (0, ["heavy tail, horizon"]),
    "WINDOW_SHARE": (0, ["JumpAround, horizon"]),
    "HARMLESS_HIDDEN": (math.inf, ["rare cell, 3 batches"]),
    "HELD_BACK_POWER": (0, ["near tie, 4 batches"]),
    "MIDDLE_LOOK_WEIGHT": (1, ["JumpAround, 4 batches"]),
    "LONGEST_STEP": (9, ["JumpAround, 4 short batches"]),
    "SCORE_MARGIN": (0, ["JumpAround, 4 batches"]),
    "SCORE_DOUBT": (1e-9, ["JumpAround, 4 batches"]),
}
"""The value that switches each constant off, and its cases."""


@contextlib.contextmanager
def removed(name):
    """Switch a constant off in every module of the agents that holds it."""
    holders = [
        module
        for path, module in list(sys.modules.items())
        if path.startswith(("agents.inference.", "agents.adaptive.")) and name in vars(module)
    ]
    assert holders, f"there is no constant {name}"
    with contextlib.ExitStack() as stack:
        for module in set(holders):
            stack.enter_context(mock.patch.object(module, name, REMOVALS[name][0]))
        yield


def measure(case, trials):
    """The share of wrong answers, the mean samples and the mean batches, each with its error."""
    env, options, settings = CASES[case]
    agent = f"track-iv({options})" if isinstance(options, str) else options
    (result,) = evaluate(env, [agent], trials, **settings)
    rows = []
    for trial in result.trials:
        answered = trial.stopped or "budget" in settings
        wrong = answered and trial.shortfall > (trial.tolerance or 0)
        rows.append((100 * wrong, trial.samples, trial.batches))
    means, errors = np.mean(rows, axis=0), np.std(rows, axis=0) / math.sqrt(trials)
    return [f"{mean:.4g} ± {error:.2g}" for mean, error in zip(means, errors, strict=True)]


def main(names, trials):
    usual = cache(measure)
    print("| Constant | Case | Wrong (%) | without | Samples | without | Batches | without |")
    print("| --- | --- " + "| ---: " * 6 + "|")
    for name in names:
        for case in REMOVALS[name][1]:
            kept = usual(case, trials)
            with removed(name):
                lost = measure(case, trials)
            cells = [cell for pair in zip(kept, lost, strict=True) for cell in pair]
            print(f"| `{name}` | {case} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(REMOVALS))
    parser.add_argument("--trials", type=int, default=2000)
    given = parser.parse_args()
    main(given.names, given.trials)
