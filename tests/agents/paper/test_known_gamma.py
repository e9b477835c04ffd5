import math

import numpy as np
import pytest

import agents
from cpet_gym import CPETEnv, InputError, NotApplicableError, Problem, ProtocolError, instances
from cpet_gym.support.limits import MAX_SAMPLES
from evaluation import evaluate

NAMES = ["cpeg", "oracle", "xy-static", "uniform", "action-elimination"]


@pytest.mark.parametrize(
    ("env", "expected"),
    [
        ("CPETLB-JumpAround-v0", [1.29e7, 1.38e7, 2.64e7, 2.25e7, 2.65e7]),
        ("CPETLB-Interpolation-v0", [8.2e5, 4.7e5, 1.38e6, 1.38e6, 8.1e5]),
    ],
)
def test_mean_samples_agree_with_a_separate_implementation(env, expected):
    """The expected means are of 100 runs at δ = 0.1, under our readings of the paper."""
    rows = evaluate(env, NAMES, trials=20).summary()
    assert [row["mean_samples"] for row in rows] == pytest.approx(expected, rel=0.15)
    assert {(row["identification_rate"], row["stopped_rate"]) for row in rows} == {(1, 1)}


def test_the_first_round_has_the_printed_size():
    agent = agents.make("cpeg", noise_bound=3)
    agent.reset(Problem(np.eye(4), np.eye(4), 0.05, gamma=np.eye(4)), np.random.default_rng(0))
    assert agent.propose().sum() == pytest.approx(2 * 1.1 * 4 * 8 * 3 * math.log(16 / 0.05), abs=2)


@pytest.mark.parametrize("name", ["LinearSEM", "Soare", "Transductive", "WorstCase"])
def test_they_work_on_general_instances(name):
    for row in evaluate(f"CPETLB-{name}-v0", NAMES[:4], trials=10).summary():
        assert (row["identification_rate"], row["stopped_rate"]) == (1, 1)


@pytest.mark.parametrize("name", ["LinearSEM", "Transductive"])
def test_action_elimination_refuses_where_it_has_no_meaning(name):
    with pytest.raises(NotApplicableError, match="one instrument per target"):
        evaluate(f"CPETLB-{name}-v0", ["action-elimination"])


@pytest.mark.parametrize(
    "instance",
    [
        instances.jump_around([1, 1, 0]),
        instances.linear_sem(theta=[1, 1], noise_cov=np.zeros((3, 3))),
        instances.linear_sem(theta=[1, 0], targets=[[1, 0], [1, 0], [0, 1]]),
    ],
    ids=["tie", "tie without noise", "repeated target"],
)
def test_a_tie_ends_at_the_sample_cap(instance):
    for row in evaluate(instance, NAMES[:4], trials=1).summary():
        assert (row["stopped_rate"], row["mean_samples"], row["floor"]) == (0, MAX_SAMPLES, None)
        assert row["identification_rate"] == 1


def test_a_round_cut_short_by_the_sample_cap_eliminates_nothing_by_chance():
    """The first round needs 1e21 pulls; at 1e14 the estimates' errors are in the hundreds."""
    row = evaluate(instances.interpolation(epsilon=1e-9), ["cpeg"], trials=5).summary()[0]
    assert (row["stopped_rate"], row["mean_samples"]) == (0, MAX_SAMPLES)


def test_a_hidden_gamma_is_refused():
    with pytest.raises(NotApplicableError, match="cpeg needs Γ"):
        evaluate("CPETLB-JumpAround-v0", ["cpeg"], hide_gamma=True)


def test_the_oracle_needs_the_truth_and_the_others_a_bound():
    with pytest.raises(NotApplicableError, match="reveal"):
        agents.make("oracle").reset(instances.soare().problem(), np.random.default_rng(0))
    with pytest.raises(NotApplicableError, match="needs noise_bound"):
        agents.make("cpeg").reset(
            Problem(np.eye(2), np.eye(2), gamma=np.eye(2)), np.random.default_rng(0)
        )
    with pytest.raises(ProtocolError, match="call reset"):
        agents.make("cpeg").propose()


def test_a_bound_below_the_valid_one_voids_the_proof():
    rows = evaluate(
        "CPETLB-JumpAround-v0", ["cpeg(noise_bound=1)", "cpeg(noise_bound=40)"], 1
    ).summary()
    assert [row["guarantee"] for row in rows] == ["empirical", "proved"]


def test_an_agent_drives_a_plain_step_loop_to_its_stop():
    env = CPETEnv(instances.linear_sem())
    env.reset(seed=0)
    stepper = agents.Stepper(agents.make("cpeg"), env.instance.problem(), seed=0)
    while not stepper.done:
        action = stepper.act()
        stepper.observe(action, env.step(action)[0])
    assert stepper.recommend() == env.instance.best


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cpge", {}, "Did you mean 'cpeg'"),
        ("cpeg", {"noise": 1}, "Did you mean 'noise_bound'"),
        ("cpeg", {"noise_bound": -1}, "noise_bound must be at least 0"),
        ("cpeg", {"omega": 0}, "omega must be in"),
    ],
)
def test_bad_names_and_options_are_refused(name, options, message):
    with pytest.raises(InputError, match=message):
        agents.make(name, **options)
