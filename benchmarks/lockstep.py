"""`track-iv` beside another checkout's: its CPU time on one core, its scores, and its memory.

python benchmarks/lockstep.py CHECKOUT [jump] [core] [memory]
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from measure import in_checkout, in_fresh_process, report

from evaluation.suites import read_suite

JUMP_AROUND = "CPETLB-JumpAround-v0"

RUNNER = f"""
import dataclasses, json, sys, time
from evaluation import benchmark, evaluate
from evaluation.suites import read_suite
suite = read_suite("core-v2")
def jump(trials, hidden, seed):
    return evaluate({JUMP_AROUND!r}, ["track-iv"], trials, seed=seed, hide_gamma=hidden)
def case(index):
    part = dataclasses.replace(suite, cases=suite.cases[index : index + 1])
    return benchmark(part, ["track-iv"], baselines=False, jobs=1)
jump(3, True, 0)
for line in sys.stdin:
    name, *arguments = json.loads(line)
    start = time.process_time()
    (result,) = globals()[name](*arguments)
    seconds = time.process_time() - start
    trials = [[t.samples / t.floor, t.correct] for t in result.trials]
    print(json.dumps([seconds, result.board, trials]), flush=True)
"""


def runner(checkout):
    ask = in_checkout(checkout, RUNNER)
    return lambda *call: ask(json.dumps(call))


def jump(ours, theirs, trials=1000, their_trials=100):
    """The other checkout may run one trial at a time, so that fewer trials time it as well."""
    for hidden in (False, True):
        times = [
            (ours("jump", trials, hidden, seed)[0], theirs("jump", their_trials, hidden, seed)[0])
            for seed in range(9)
        ]
        each = 1000 * np.array(times) / [trials, their_trials]
        name = f"JumpAround, Γ {'hidden' if hidden else 'known'}"
        report(f"{name}, ms a trial", np.median(each[:, 0]))
        report(f"{name}, times as fast", np.median(each[:, 1] / each[:, 0]), at_least=10)


def core(ours, theirs):
    """The two take turns, case by case, at the suite's own trials."""
    seconds, boards = np.zeros(2), defaultdict(list)
    for index, case in enumerate(read_suite("core-v2").cases):
        runs = [run("case", index) for run in (ours, theirs)]
        seconds += [run[0] for run in runs]
        form = "budget" if case.settings.budget else "confidence"
        gamma = "hidden" if case.settings.hide_gamma else "known"
        boards[f"{runs[0][1] or 'best'}, fixed {form}, Γ {gamma}"].append([run[2] for run in runs])
    report("core-v2, seconds", seconds[0])
    report("core-v2, times as fast", seconds[1] / seconds[0], at_least=6)
    for name, cases in boards.items():
        scores = np.concatenate(cases, axis=1)
        if "budget" in name:
            change = 100 * (scores[0, :, 1] - scores[1, :, 1])
            margin = 1.96 * change.std() / np.sqrt(len(change))
            report(f"{name}, points of accuracy gained (± {margin:.1f})", change.mean())
        else:
            means = [np.mean(case, axis=1)[:, 0] for case in cases]
            ratio = np.exp(np.mean([np.log(new / old) for new, old in means]))
            report(f"{name}, samples over the other's", ratio, at_most=1.08)


def memory():
    start = "from cpet_gym import instances; from evaluation import evaluate; import numpy as np\n"
    wide = "instances.compliance(0.6 * np.eye({0}) + 0.4 / {0}, np.eye({0})[0], np.zeros({0}))"
    for name, env, trials in (
        ("JumpAround", repr(JUMP_AROUND), 1000),
        ("JumpAround", repr(JUMP_AROUND), 30_000),
        ("40 dimensions", wide.format(40), 300),
        ("200 dimensions", wide.format(200), 2),
    ):
        program = f"{start}evaluate({env}, ['track-iv'], {trials}, hide_gamma=True)"
        report(f"{name}, {trials:,} trials, peak MB", in_fresh_process(program)[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("parts", nargs="*", default=["jump", "core", "memory"])
    given = parser.parse_args()
    both = runner(Path(__file__).resolve().parents[1]), runner(given.checkout)
    if "jump" in given.parts:
        jump(*both)
    if "core" in given.parts:
        core(*both)
    if "memory" in given.parts:
        memory()
