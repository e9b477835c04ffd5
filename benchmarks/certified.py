"""What `certified-iv`'s proof costs in samples, and its errors under drift.

Logs named on the command line join the instances on which `drift=True` is priced.
"""

import dataclasses
import sys
from pathlib import Path

from measure import report

from cpet_gym import instances
from cpet_gym.model.drift import KINDS
from evaluation import evaluate
from evaluation.suites import benchmark, leaderboard
from evaluation.suites.reader import read_suite

AGENT = "certified-iv"
GAMMA = {False: "Γ known", True: "Γ hidden"}


def run(env, trials, agent=AGENT, **settings):
    return evaluate(env, [agent], trials, **settings).summary()[0]


def ratio(found):
    return found["mean_samples"] / found["floor"]


def core():
    suite = read_suite("core-v1")
    unbudgeted = tuple(case for case in suite.cases if case.settings.budget is None)
    for board in leaderboard(benchmark(dataclasses.replace(suite, cases=unbudgeted), [AGENT])):
        report(f"core-v1, {board['board']}", board["score"], at_most=5)
        for case, score in board["cases"].items():
            report(f"  {case}", score, at_most=6 if "binary" in case else 12)


def goals():
    for goal in ("best", "top(2)", "beats(4)", "above(0.7)"):
        for hidden, label in GAMMA.items():
            found = run("CPETLB-JumpAround-v0", 100, goal=goal, hide_gamma=hidden)
            name = f"JumpAround, {goal}, {label}, floor {found['floor']:,.0f}, times the floor"
            report(name, ratio(found), at_most=None if goal == "best" else 3)


def rare_outcomes():
    rare = instances.compliance([[0.9, 0.1], [0.1, 0.9]], [0.0012, 0.0008], outcome="binary")
    for name, env in (("conversions of 0.1%", rare), ("Revenue", "CPETLB-Revenue-v0")):
        for hidden, label in GAMMA.items():
            report(f"{name}, {label}, times the floor", ratio(run(env, 50, hide_gamma=hidden)))


def price_of_drift(logs):
    for env in ("CPETLB-JumpAround-v0", "CPETLB-Compliance-v0", *logs):
        plain, guarded = (
            run(env, 400, agent, hide_gamma=True)["mean_samples"]
            for agent in (AGENT, f"{AGENT}(drift=True)")
        )
        report(f"{Path(env).name}, drift=True, times the samples", guarded / plain, at_most=1.15)


def under_drift():
    for kind in KINDS:
        for size, uptake in ((0.5, 0.0), (5.0, 0.3)):
            env = instances.drifting(drift=kind, drift_size=size, uptake_drift=uptake)
            found, name = run(env, 40), f"{kind} of size {size:g}, uptake drift {uptake:g}"
            report(f"{name}, times the floor", ratio(found))
            report(f"{name}, error rate", found["error_rate"], at_most=0.1)


if __name__ == "__main__":
    core()
    goals()
    rare_outcomes()
    price_of_drift(sys.argv[1:])
    under_drift()
