"""Several wrong winners: the factor by which δ is split, and the error rates that follow."""

import numpy as np
import pytest
from scipy import stats

from agents.inference.stopping import Claims, passes_too, wrong_winners
from cpet_gym import Goal, instances
from evaluation import evaluate
from evaluation.scores.statistics import excess_p_value

TWO_ENDED = instances.compliance(
    [[0.45, 0.1, 0.45], [0.05, 0.9, 0.05], [0.48, 0.1, 0.42]], [0, 0.002, 0], [0.3, 0, -0.3], 1.0
)
RARE_CONTROL = instances.compliance(
    [[0.1, 0.45, 0.45], [0, 0.95, 0.05], [0, 0.05, 0.95]], [0, 1e-4, -1e-4], [0, 0.3, -0.3], 1.0
)


def factors(goal, root, values, delta):
    """For each row of estimated `values` with the covariance `root @ root.T`: its claims' z-scores,
    the number of wrong winners, and the targets chosen."""
    size = values.shape[-1]
    chosen = goal.chosen(values)
    ahead, behind = goal.pairs_of(chosen)
    targets = np.broadcast_to(np.eye(size), (len(values), size, size))
    directions, bars = goal.claims_of(ahead, behind, targets)
    loadings = directions @ root
    scores = (np.vecdot(directions, values[:, None]) - bars) / np.linalg.norm(loadings, axis=-1)
    thresholds = np.full(scores.shape, stats.norm.isf(delta) ** 2)
    return scores, wrong_winners(goal, Claims(ahead, behind, bars), loadings, thresholds), chosen


def factor(goal, root, delta=0.1):
    values = -np.arange(len(root))[None] + 0.5
    return factors(Goal.parse(goal), np.array(root, dtype=float), values, delta)[1].item()


@pytest.mark.parametrize("goal", ["best", "top(2)", "beats(0)", "above(0)"])
def test_independent_estimates_of_equal_variance_pay_nothing(goal):
    assert factor(goal, np.eye(5)) == 1


@pytest.mark.parametrize(
    ("goal", "root"),
    [
        ("best", [[1], [0], [-1]]),
        ("top(2)", [[1], [0], [-1]]),
        ("top(2)", [[1, 1e-4], [1, -1e-4], [-1, 1e-4], [-1, -1e-4]]),
        ("beats(0)", [[1], [0], [0]]),
        ("above(0)", [[1], [-2]]),
    ],
)
def test_estimates_that_move_along_one_line_are_tested_two_sided(goal, root):
    assert factor(goal, root) == pytest.approx(2, abs=1e-3)


def test_two_targets_are_tested_one_sided_and_very_many_two_sided():
    assert factor("best", [[1], [-1]]) == 1
    assert factor("best", np.eye(300)) == 2


def test_a_precise_target_between_two_noisy_ones_gives_two_angles_of_45_degrees():
    wanted = 4 * stats.norm.sf(stats.norm.isf(0.1) * np.tan(np.pi / 8))
    assert (
        factor("best", [[1, 0], [0, 0], [0, 1]])
        == pytest.approx(wanted)
        == pytest.approx(1.191, abs=1e-3)
    )


@pytest.mark.parametrize("score", [0.5, 1.3, 2.8])
@pytest.mark.parametrize("correlation", [-0.5, 0, 0.5, 0.9, 0.99])
def test_the_chance_of_a_second_pass_bounds_the_bivariate_normal(score, correlation):
    normal = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]], seed=0)
    exact = normal.cdf([-score, -score]) / stats.norm.sf(score)
    bound = passes_too(np.array(correlation), np.array(score))
    assert exact - 1e-6 <= bound
    assert score < 2 or bound < exact + 0.06


@pytest.mark.parametrize("goal", ["best", "top(2)", "beats(0)", "above(0)"])
def test_at_one_look_no_covariance_makes_a_near_tie_err_more_than_delta(goal):
    goal, rng, draws = Goal.parse(goal), np.random.default_rng(0), 4000
    corrected, plain = [], []
    for _ in range(12):
        root = rng.normal(size=(4, 3)) * np.exp(rng.normal(0, 1.2, 3))
        scores, ways, chosen = factors(goal, root, rng.normal(size=(draws, 3)) @ root.T, 0.1)
        for errors, delta in ((corrected, 0.1 / ways), (plain, 0.1)):
            stopped = scores.min(axis=1) > stats.norm.isf(delta)
            # At a tie, any answer may be the right one: take the worst of some.
            truths = goal.chosen(rng.normal(size=(30, 1, 4)))
            errors.append((stopped & (chosen != truths).any(axis=-1)).sum(axis=1).max())
    assert excess_p_value(max(corrected), draws, 0.1) > 0.01
    assert max(plain) > 0.14 * draws


@pytest.mark.parametrize("options", ["batches=1", "batches=2", "batches=4", "growth=0.5"])
@pytest.mark.parametrize(
    ("instance", "goal", "hide_gamma"),
    [(TWO_ENDED, "best", False), (RARE_CONTROL, "beats(0)", True)],
)
def test_a_tie_with_two_wrong_ends_errs_at_most_delta(instance, goal, hide_gamma, options):
    agent = f"track-iv(horizon=1000000, {options})"
    (result,) = evaluate(instance, [agent], 600, 0.3, hide_gamma=hide_gamma, goal=goal)
    assert 0.12 < result.summary()["error_rate"] < 0.34


def test_a_rare_control_leaves_a_third_of_delta_unspent():
    # Either tail of the control's noise is wrong, and each has a third of δ.
    agent = "track-iv(horizon=1000000, batches=1)"
    (result,) = evaluate(RARE_CONTROL, [agent], 1500, 0.3, goal="beats(0)")
    assert result.summary()["error_rate"] == pytest.approx(0.2, abs=0.035)


@pytest.mark.parametrize("options", ["batches=1", "batches=3", "batches=1, tolerance=1e-4"])
@pytest.mark.parametrize("size", [2, 8])
def test_instruments_that_move_almost_nobody_do_not_crown_the_naive_winner(size, options):
    uptake = 0.5 + 1e-4 * np.linspace(-1, 1, size)
    instance = instances.compliance(np.column_stack([uptake, 1 - uptake]), [1e-3, 0], [0, 3], 0.2)
    agent = f"track-iv(horizon=100000, {options})"
    (result,) = evaluate(instance, [agent], 600, hide_gamma=True)
    wrong = sum(trial.stopped and not trial.correct for trial in result.trials)
    assert excess_p_value(wrong, 600, 0.1) > 0.1


def test_a_heavy_tail_does_not_starve_the_arm_that_missed_its_large_outcomes():
    """A design that believes each arm's own variance errs in 13% here."""
    (row,) = evaluate("tie(draw=690844):heavy-tail", "track-iv(horizon=1000000)", 700).summary()
    assert row["error_rate"] < 0.085


def test_the_skew_of_a_rare_cell_is_allowed_for():
    """Student's quantile at the cell's own count of users errs in 12% here."""
    tie, agent = "tie(draw=289182):rare-defiers", "track-iv(horizon=100000)"
    (row,) = evaluate(tie, agent, 1500, hide_gamma=True).summary()
    assert row["error_rate"] < 0.1


def test_a_tolerance_sets_no_horizon_while_longer_batches_grow_noisier():
    """That horizon would recede, and its δ be spent again: 12% of trials then err here."""
    tie = "tie(draw=244546, beyond=0.05):drifting"
    (row,) = evaluate(tie, "track-iv(tolerance=0.05)", 1800).summary()
    assert row["beyond_tolerance_rate"] < 0.1


def test_a_tolerance_sets_no_horizon_from_a_first_stage_that_may_be_luck():
    """Taking that horizon at its word errs in 13% here."""
    tie = "tie(draw=176099, beyond=0.2):weak-instruments"
    (row,) = evaluate(tie, "track-iv(tolerance=0.2)", 700, hide_gamma=True).summary()
    assert row["beyond_tolerance_rate"] < 0.105


def test_a_horizon_leaves_room_for_the_skew_of_a_hidden_group():
    """Without that room, 13% of trials err here."""
    (row,) = evaluate("tie(draw=540110):rare-group", "track-iv(horizon=100000)", 450).summary()
    assert row["error_rate"] < 0.1
