import math

import numpy as np
import pytest

import agents
from agents.estimators import pseudo_2sls
from agents.paper import learn_gamma_min
from agents.paper.first_stage import FirstStage
from cpet_gym import Batch, CPETEnv, InputError, NotIdentifiedError, Problem, instances
from evaluation import evaluate

JUMP = instances.jump_around([1, -0.95, 0.45, 0.45, 0.9, 0.45])
VARIANTS = [
    f"cpeug(gamma_design='{gamma}', theta_design='{theta}')"
    for gamma in ("xy", "uniform")
    for theta in ("xy", "uniform")
]


def seeded(instance):
    env = CPETEnv(instance)
    env.reset(seed=0)
    return env


@pytest.mark.parametrize(
    ("instance", "gamma_min", "expected"),
    [
        (JUMP, 0.371, [3.8e9, 1.35e7, 1.58e7, 1.44e7, 1.67e7]),
        (instances.interpolation(epsilon=0.99), 0.99, [1.9e8, 1.42e6, 1.71e6, 2.18e6, 2.47e6]),
    ],
)
def test_mean_samples_agree_with_a_separate_implementation(instance, gamma_min, expected):
    """The expected means are of 3 to 20 runs at δ = 0.1, under our readings of the paper."""
    theory = f"cpeug(constants='theory', gamma_min={gamma_min})"
    rows = evaluate(instance, [theory, *VARIANTS], trials=2, hide_gamma=True).summary()
    assert [row["mean_samples"] for row in rows] == pytest.approx(expected, rel=0.1)
    assert {(row["identification_rate"], row["stopped_rate"]) for row in rows} == {(1, 1)}


def test_theory_constants_first_learn_gamma_min_and_count_those_samples():
    problem = JUMP.problem(hide_gamma=True)
    found = learn_gamma_min(problem, seeded(JUMP).pull)
    env, agent = seeded(JUMP), agents.make("cpeug", constants="theory")
    agent.reset(problem, np.random.default_rng(0))
    taken = 0
    while taken < found.samples:
        taken += agent.propose().sum()
        agent.update(env.pull(agent.propose()))
    assert taken == found.samples
    assert agent.schedule.m == pytest.approx(32 * 4 * 6 / found.lower**2, rel=1e-3)


def test_it_keeps_doubling_while_gamma_hat_is_singular():
    """Both encouragements lead to treatment 0, even with bounds that would let it stop at once."""
    agent = agents.make("cpeug")
    problem = Problem(np.eye(2), np.eye(2), noise_bound=0, eta_bound=0, theta_bound=1)
    agent.reset(problem, np.random.default_rng(0))
    sizes = []
    for _ in range(6):
        counts = agent.propose()
        sizes.append(counts.sum())
        cells = np.column_stack([counts, 0 * counts])
        agent.update(Batch.from_cells(cells, np.ones((2, 2)), np.zeros((2, 2))))
        assert agent.recommend() in (0, 1)
    assert sizes == [40, 80, 160, 320, 640, 1280]


def test_a_rare_complier_is_waited_for():
    instance = instances.compliance([[1, 0], [0.999, 0.001]], [0, 1])
    row = evaluate(instance, ["cpeug"], trials=3).summary()[0]
    assert (row["identification_rate"], row["stopped_rate"]) == (1, 1)


def test_a_margin_of_two_takes_one_more_phase():
    instance = instances.linear_sem(theta=[0.3, 0], noise_cov=np.zeros((3, 3)))
    phases = []
    for margin in (1, 2):
        env, agent = seeded(instance), agents.make("cpeug", margin=margin)
        agent.reset(instance.problem(), np.random.default_rng(0))
        while not agent.done:
            agent.update(env.pull(agent.propose()))
        phases.append(agent.phase - 1)
    assert phases == [2, 3]  # 0.3 first exceeds ζ at 1/4, and 2ζ at ζ = 1/8.


def test_lifted_targets_give_p2sls_when_gamma_is_square():
    env = seeded(JUMP)
    first, second = env.pull([50, 90, 70, 60, 80, 40]), env.pull([9, 30, 5, 12, 20, 7])
    lift = FirstStage.fit(np.eye(6), first).lift
    np.testing.assert_allclose(lift @ second.y_means, pseudo_2sls(first, second))


def test_with_spare_instruments_the_lift_attains_the_printed_norm():
    instance = instances.compliance([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]], [1, 0])
    batch = seeded(instance).pull([500, 40, 90])
    fit, w = FirstStage.fit(np.eye(3), batch), np.array([1, -1])
    lifted = w @ fit.lift
    printed = w @ np.linalg.inv(batch.x_means.T * batch.counts @ batch.x_means) @ w
    np.testing.assert_allclose(lifted @ batch.x_means, w)
    assert (lifted**2 / batch.counts).sum() == pytest.approx(printed)
    assert fit.error(np.eye(2), 3, 0.1, "practical") == pytest.approx(
        3 * math.sqrt(printed * (12 + math.log(10)))
    )


@pytest.mark.parametrize(
    "instance", [JUMP, instances.interpolation(epsilon=0.05), instances.linear_sem()], ids=repr
)
def test_the_learned_gamma_min_is_below_the_truth_and_above_half_of_it(instance):
    env, truth = seeded(instance), np.linalg.svd(instance.gamma)[1][-1]
    for _ in range(5):
        found = learn_gamma_min(instance.problem(hide_gamma=True), env.pull)
        assert truth / 2 < found.lower <= truth <= found.upper


def test_without_first_stage_noise_gamma_min_is_exact_after_one_batch():
    instance = instances.linear_sem(None, None, np.diag([2, 0.3]), [1, 0], np.diag([0, 0, 1]))
    found = learn_gamma_min(instance.problem(), seeded(instance).pull)
    assert (found.lower, found.upper, found.samples) == pytest.approx((0.3, 0.3, 40))


def test_learning_gamma_min_says_why_it_cannot():
    pull = seeded(JUMP).pull
    with pytest.raises(NotIdentifiedError, match="1,000 samples are too few"):
        learn_gamma_min(JUMP.problem(budget=1000), pull)
    with pytest.raises(InputError, match="needs eta_bound"):
        learn_gamma_min(Problem(np.eye(6), np.eye(6)), pull)
    with pytest.raises(InputError, match="exactly the pulls"):
        learn_gamma_min(JUMP.problem(), lambda counts: pull(counts + 1))
