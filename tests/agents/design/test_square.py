import numpy as np
import pytest

from agents.design import CERTIFIED_GAP, directional, square
from agents.design.square import square_design


def worst_variance(arms, weights, directions):
    information = (arms.T * weights) @ arms
    return np.vecdot(directions, np.linalg.solve(information, directions.T).T).max()


@pytest.mark.parametrize("others", [0, 1, 6])
def test_it_agrees_with_the_general_solver_or_declines(others):
    rng, solved = np.random.default_rng(others), 0
    for _ in range(20):
        d = rng.integers(2, 7)
        arms = rng.normal(size=(d + others, d)) * rng.uniform(0.05, 1, (d + others, 1))
        directions = rng.normal(size=(rng.integers(1, 9), d))
        design, general = square_design(arms, directions), directional(arms, directions)
        if design is not None:
            solved += 1
            assert design.certified
            assert design.value == pytest.approx(worst_variance(arms, design.weights, directions))
            assert design.value == pytest.approx(general.value, rel=CERTIFIED_GAP)
            assert design.lower_bound <= general.value * (1 + 1e-12)
    assert solved >= (19 if others == 0 else 1)


def test_an_arm_between_the_others_is_left_out_and_one_that_helps_is_not_ignored():
    difference = np.array([[1.0, -1.0]])
    design = square_design(np.array([[1, 0], [0.5, 0.5], [0, 1]]), difference)
    assert design.weights.tolist() == pytest.approx([0.5, 0, 0.5])
    assert square_design(np.array([[1, 0], [0.6, -0.6], [0, 1]]), difference) is None


@pytest.mark.parametrize("scale", [1e-60, 1, 1e60])
def test_an_idle_arm_a_zero_direction_and_any_scale_keep_the_closed_form(scale):
    design = square_design(np.eye(3), scale * np.array([[0.0, 0, 0], [3, -1, 0]]))
    assert design.value / scale**2 == pytest.approx((3 + 1) ** 2)


def test_a_gap_that_stays_open_gives_no_design(monkeypatch):
    monkeypatch.setattr(square, "MAX_STEPS", 1)
    assert square_design(np.eye(2), np.diag([1.0, 2.0])) is None
