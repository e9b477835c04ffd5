import re

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import agents
from cpet_gym import InputError, ProtocolError, instances
from evaluation import evaluate
from evaluation.running import loop
from evaluation.scores.statistics import excess_p_value, mean_interval, rate_interval

ENV = "CPETLB-Compliance-v0"
NOISY = "cpeg(noise_bound=0.01)"


class Fixed:
    """Proposes and recommends the same for ever, or until it has had `batches`."""

    def __init__(self, proposal=(5, 5, 5), answer=0, batches=None):
        self.proposal, self.answer, self.batches = proposal, answer, batches

    def reset(self, problem, rng):
        self.seen, self.done, self.rng = [], False, rng

    def propose(self):
        return self.proposal

    def update(self, batch):
        self.seen.append(batch)
        self.done = len(self.seen) == self.batches

    def recommend(self):
        return self.answer


class RoundRobin(agents.SequentialAgent):
    def start(self):
        self.outcomes = []

    def choose(self):
        return len(self.outcomes) % 3

    def observe(self, instrument, x, y):
        self.outcomes.append(y)

    def recommend(self):
        return int(len(self.outcomes) < 40)


def test_adding_an_agent_a_trial_or_a_worker_changes_no_other_result():
    alone = evaluate(ENV, [NOISY], trials=12)[0].trials
    assert len({t.samples for t in alone}) > 1
    assert evaluate(ENV, ["uniform", NOISY], trials=20, jobs=2)[NOISY].trials[:12] == alone
    assert evaluate(ENV, [NOISY], trials=12, seed=1)[0].trials != alone


def test_an_id_an_instance_an_environment_and_files_agree(tmp_path):
    (tmp_path / "a.toml").write_text(f'env = "{ENV}"\nnoise_sd = 2')
    (tmp_path / "a.json").write_text(f'{{"env": "{ENV}", "noise_sd": 2}}')
    forms = [instances.compliance(noise_sd=2), gym.make(ENV, noise_sd=2), *tmp_path.iterdir()]
    expected = evaluate(f"{ENV}(noise_sd=2)", NOISY, 5)[0].trials
    assert [evaluate(form, NOISY, 5)[0].trials for form in forms] == [expected] * 4


def test_a_log_in_an_instance_file_is_found_beside_it(log_file):
    path = log_file.with_name("replay.toml")
    path.write_text('env = "CPETLB-Replay-v0"\nlog = "log.csv"')
    assert evaluate(path, "cpeg", 2)[0].trials == evaluate(log_file, "cpeg", 2)[0].trials


def test_rates_tell_wrong_from_not_stopped():
    wrong, cut = evaluate(
        ENV, [Fixed(answer=1, batches=2), Fixed(answer=1)], 3, budget=100
    ).summary()
    keys = ("identification_rate", "stopped_rate", "error_rate", "mean_samples", "mean_batches")
    assert [wrong[key] for key in keys] == [0, 1, 1, 30, 2]
    assert [cut[key] for key in keys] == [0, 0, 0, 100, 7]
    assert (cut["agent"], cut["mean_shortfall"]) == ("Fixed #2", pytest.approx(0.1))


def test_checkpoints_split_a_batch_without_adding_one():
    agent = Fixed(batches=None)
    result = evaluate(ENV, agent, 1, budget=15, checkpoints=[6])[0]
    assert [batch.counts.tolist() for batch in agent.seen] == [[2, 2, 2], [3, 3, 3]]
    assert result.trials[0].batches == 1


def test_a_sequential_agent_is_stepped_and_its_curve_is_exact():
    result = evaluate(ENV, RoundRobin, 2, budget=100, checkpoints=[39, 40, 100])[0]
    assert result.trials[0].pulls == (34, 33, 33)
    assert [point["identification_rate"] for point in result.curve()] == [0, 1, 1]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gym.wrappers.TransformReward(env, lambda y: -y),
        lambda env: gym.wrappers.TransformObservation(env, lambda row: row * [1, 1, 1, -1], None),
    ],
)
def test_pulls_go_through_a_users_wrappers(wrap):
    agent = Fixed((1500, 0, 0), batches=1)
    evaluate(wrap(gym.make(ENV)), agent, 1)
    assert agent.seen[0].y_means[0] == pytest.approx(-0.515, abs=0.05)
    with pytest.raises(InputError, match="one step at a time through Transform"):
        evaluate(wrap(gym.make(ENV)), Fixed((10**9, 0, 0)), 1)


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        (Fixed((0, 0, 0)), "proposed nothing"),
        (Fixed((1, 1)), "one entry per instrument"),
        (Fixed((1, -1, 1)), "negative"),
        (Fixed(None), "list of numbers"),
        (Fixed(answer=3), "from 0 to 2, not 3"),
        (Fixed(answer=0.0), "from 0 to 2, not 0.0"),
    ],
)
def test_a_faulty_agent_gets_one_clear_message(agent, message):
    with pytest.raises(InputError, match=message):
        evaluate(ENV, agent, 1, budget=100)


def test_something_that_is_no_agent_is_refused():
    with pytest.raises(ProtocolError, match="lacks reset, propose"):
        evaluate(ENV, [object()])


@pytest.mark.parametrize("agent", [Fixed, RoundRobin])
def test_an_agent_that_never_stops_needs_a_budget_unless_targets_tie(agent, monkeypatch):
    monkeypatch.setattr(loop, "MAX_BATCHES", 50)
    monkeypatch.setattr(loop, "MAX_STEPS", 50)
    with pytest.raises(InputError, match="needs a budget"):
        evaluate(ENV, agent, 1)
    assert evaluate(f"{ENV}(theta=[1, 1, 0])", agent, 1).summary()[0]["stopped_rate"] == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trials": 0}, "trials must be"),
        ({"delta": 1}, "delta must be"),
        ({"seed": -1}, "seed must be"),
        ({"budget": 0}, "budget must be"),
        ({"agents": []}, "at least one agent"),
        ({"env": gym.make("CartPole-v1")}, "not a cpet-gym environment"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        evaluate(**{"env": ENV, "agents": ["cpeg"], **arguments})


@pytest.mark.parametrize("successes", [0, 7, 20])
def test_intervals_match_scipy(successes):
    assert rate_interval(successes, 20) == pytest.approx(
        stats.binomtest(successes, 20).proportion_ci()
    )
    assert excess_p_value(successes, 20, 0.1) == pytest.approx(
        stats.binomtest(successes, 20, 0.1, "greater").pvalue
    )
    values = np.arange(successes + 2.0) ** 2
    assert mean_interval(values) == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )


def test_the_agents_generator_is_not_the_noises_nor_the_instances():
    agent, drawn = Fixed(batches=1), []

    def family(rng):
        drawn.append(rng.bit_generator.state["state"])
        return instances.compliance()

    (trial,) = evaluate(family, agent, 1)[0].trials
    noise = np.random.default_rng(trial.seed).bit_generator.state["state"]
    own = agent.rng.bit_generator.state["state"]
    assert own != noise != drawn[-1] != own
    env = gym.make(ENV).unwrapped
    env.reset(seed=trial.seed)
    assert np.array_equal(env.pull([5, 5, 5]).means, agent.seen[0].means)


def test_a_limit_on_batches_stretches_the_last_one_to_the_budget():
    agent = Fixed((1, 2, 7))
    (trial,) = evaluate(ENV, agent, 1, budget=1020, batches=3)[0].trials
    assert [batch.counts.tolist() for batch in agent.seen] == [[1, 2, 7]] * 2 + [[100, 200, 700]]
    assert (trial.batches, trial.samples, trial.stopped) == (3, 1020, False)


def test_without_a_budget_a_limit_on_batches_just_ends_the_trial():
    results = evaluate(ENV, Fixed(), 1, batches=2)
    assert (results[0].trials[0].samples, results[0].trials[0].stopped) == (30, False)
    assert "cut off by the limit on batches" in repr(results)


def test_nothing_gets_more_looks_than_the_limit_on_batches():
    with pytest.raises(InputError, match="looks after every pull"):
        evaluate(ENV, RoundRobin, 1, budget=100, batches=3)
    with pytest.raises(InputError, match="not both"):
        evaluate(ENV, Fixed(), 1, budget=100, batches=3, checkpoints=[50])


def test_an_agent_may_end_at_its_horizon_and_has_then_not_stopped():
    class Bounded(Fixed):
        horizon = 30

        def propose(self):
            return np.array(self.proposal) * (len(self.seen) < 2)

    (trial,) = evaluate(ENV, Bounded, 1)[0].trials
    assert (trial.samples, trial.stopped) == (30, False)
    Bounded.horizon = 31
    with pytest.raises(ProtocolError, match="proposed nothing"):
        evaluate(ENV, Bounded, 1)


def test_the_return_is_one_for_a_right_answer_less_the_cost_of_the_pulls():
    players = {"right": Fixed(batches=2), "wrong": Fixed(answer=1, batches=1)}
    results = evaluate(ENV, players, 2, pull_cost=0.01)
    assert [row["mean_return"] for row in results.summary()] == pytest.approx([0.7, -0.15])
    assert re.search(r"wrong .* -0\.150", repr(results))


def test_an_environment_is_named_with_its_arguments_if_they_are_short():
    short, long = gym.make(ENV, noise_sd=0.2), gym.make(ENV, gamma=np.eye(3) / 7 + 2 / 7)
    names = [evaluate(env, Fixed(batches=1), 1)[0].env for env in (short, long)]
    assert names == [f"{ENV}(noise_sd=0.2)", ENV]


def test_a_tolerance_that_is_no_number_is_the_agents_own_business():
    agent = Fixed(batches=1)
    agent.tolerance = "strict"
    assert evaluate(ENV, agent, 1).summary()[0]["tolerance"] is None
