"""What a trial of `core-v2` costs before its first pull: its instance, problem and floor."""

import time

import numpy as np
from measure import report

from cpet_gym import families
from evaluation import floor
from evaluation.suites.reader import read_suite
from evaluation.support.threads import one_thread

DRAWS = 40


def milliseconds(case, seed):
    """The CPU time of each of the three steps."""
    start = time.process_time()
    instance = families.draw(case.scenario.family, seed)
    drawn = time.process_time()
    problem = case.settings.problem(instance)
    told = time.process_time()
    floor(instance, problem.delta, problem.gamma is None, problem.goal)
    return 1000 * np.diff([start, drawn, told, time.process_time()])


if __name__ == "__main__":
    cases = read_suite("core-v2").cases * DRAWS
    with one_thread():
        # No seed repeats, so that no floor comes from memory.
        times = np.mean([milliseconds(case, seed) for seed, case in enumerate(cases)], axis=0)
    for step, mean in zip(("instance", "problem", "floor"), times, strict=True):
        report(f"{step}, ms", mean)
    report("all three, ms", times.sum())
