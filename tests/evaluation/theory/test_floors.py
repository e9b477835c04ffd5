from dataclasses import replace

import numpy as np
import pytest

from agents.design import CERTIFIED_GAP
from cpet_gym import Goal, families, instances
from evaluation import evaluate, floor
from evaluation.suites.reader import read_suite
from evaluation.theory.floors import goal_design


def test_every_family_of_the_benchmark_has_the_general_solvers_floor():
    for case in read_suite("core-v2").cases:
        instance = families.draw(case.scenario.family, 3)
        hidden, goal = case.settings.hide_gamma, Goal.parse(case.settings.goal)
        deviations = np.sqrt(instance.variances("epsilon" if hidden else "epsilon_given_x"))
        general = goal_design(instance, goal, instance.arms / deviations[:, None])
        expected = general.value * 1.6 * np.log(9)
        assert floor(instance, 0.1, hidden, goal) == pytest.approx(expected, rel=CERTIFIED_GAP)


def test_floors_of_one_instance_that_differ_within_the_solvers_gap_do_not_vary():
    (result,) = evaluate(instances.compliance(), "round-robin", 2, budget=9)
    first, second = result.trials
    for factor, varies in ((1 + CERTIFIED_GAP / 2, False), (1.01, True)):
        mixed = replace(result, trials=[first, replace(second, floor=second.floor * factor)])
        assert mixed.summary()["floor_varies"] is varies
