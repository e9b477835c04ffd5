import runpy

import gymnasium as gym
import numpy as np
import pytest

import agents
from agents import checker
from agents.adaptive import TrackIV
from agents.registry import built_in
from cpet_gym import Batch, InputError, NotApplicableError, ProtocolError


class Good:
    def reset(self, problem, rng):
        self.problem, self.rng, self.done = problem, rng, False
        self.seen = Batch.empty(problem.n_instruments, problem.dimension)
        self.goal = 10

    def propose(self):
        return self.goal - self.seen.counts

    def update(self, batch):
        self.seen += batch
        if (self.seen.counts >= self.goal).all():
            self.goal += self.step()
        self.done = self.goal > 100

    def step(self):
        return int(self.rng.integers(10, 30))

    def recommend(self):
        return 0


def broken(**members):
    return type("Broken", (Good,), members)()


def keeps_its_goal(self, problem, rng):
    goal = getattr(self, "goal", 10)
    Good.reset(self, problem, rng)
    self.goal = goal


def holds_a_generator(self, problem, rng):
    Good.reset(self, problem, rng)
    self.rounds = (n for n in range(9))


def edits_the_batch(self, batch):
    Good.update(self, batch)
    batch.means[:] = 0


def uses_gamma(self, problem, rng):
    Good.reset(self, problem, rng)
    self.arms = problem.gamma.T


def refuses(self, problem, rng):
    raise NotApplicableError("only six arms")


def reseeds_when_copied(self):
    return {**vars(self), "rng": np.random.default_rng(5)}


FAULTS = {
    "no method propose": broken(propose=None),
    "guarantee is 'sure'": broken(guarantee="sure"),
    "must give integers": broken(propose=lambda self: np.ones(3)),
    r"propose\(\).*5": broken(propose=lambda self: np.maximum(self.goal - self.seen.counts[:3], 0)),
    r"propose\(\).*(negative|at least 0|from 0)": broken(propose=lambda self: np.array([2, -1, 1])),
    "no pulls, but the agent is not done": broken(propose=lambda self: np.zeros(3, int)),
    "still owed": broken(propose=lambda self: np.full(self.problem.n_instruments, 10)),
    "no update between": broken(propose=lambda self: self.rng.integers(1, 99, 3)),
    "index, from 0 to 2": broken(recommend=lambda self: 3),
    "not 0.0": broken(recommend=lambda self: 0.0),
    "even before the first pull": broken(recommend=lambda self: 1 // self.seen.total),
    r"recommend\(\) changes the run": broken(recommend=lambda self: int(self.rng.integers(3))),
    "add @property": broken(reset=lambda self, problem, rng: None, done=lambda self: False),
    "readable after reset": broken(reset=lambda self, problem, rng: None),
    "True or False": broken(reset=lambda self, problem, rng: None, done=None),
    "randomness from the rng": broken(step=lambda self: np.random.default_rng().integers(1, 9)),
    "reset must forget": broken(reset=keeps_its_goal),
    "pickled in mid-run": broken(reset=holds_a_generator),
    "does not continue": broken(__getstate__=reseeds_when_copied),
    "changed the batch": broken(update=edits_the_batch),
    "If it needs Γ": broken(reset=uses_gamma),
    r"update\(\) raised TypeError": broken(update=lambda self: None),
    "refused every problem.*only six arms": broken(reset=refuses),
}


@pytest.mark.parametrize("name", built_in())
def test_every_built_in_agent_passes(name, recwarn, monkeypatch):
    # Later batches repeat these steps. The next test takes the longest runs to their end.
    monkeypatch.setattr(checker, "ROUNDS", 3 if issubclass(built_in()[name], TrackIV) else 5)
    assert agents.check_agent(name) is None
    assert not recwarn.list


@pytest.mark.parametrize("name", ["track-iv", "certified-iv", "cpeug"])
def test_an_agent_passes_up_to_its_stop(name):
    agents.check_agent(name, gym.make("CPETLB-Compliance-v0", theta=[2, 1, -1]))


def test_a_sound_agent_passes_and_is_left_untouched(root):
    agent = Good()
    agents.check_agent(agent)
    agents.check_agent(runpy.run_path(root / "examples/my_agent.py")["MyAgent"])
    assert vars(agent) == {}


@pytest.mark.parametrize("message", FAULTS)
def test_each_fault_is_named(message):
    with pytest.raises(ProtocolError, match=message):
        agents.check_agent(FAULTS[message])


def test_an_agent_for_one_shape_is_checked_on_the_environment_given():
    def six_only(self, problem, rng):
        (Good.reset if problem.n_instruments == 6 else refuses)(self, problem, rng)

    agents.check_agent(broken(reset=six_only), gym.make("CPETLB-JumpAround-v0"))
    with pytest.raises(InputError, match="cpet-gym environment"):
        agents.check_agent(Good, gym.make("CartPole-v1"))


def test_redrawing_a_single_pull_is_only_a_warning():
    def propose(self):
        return self.rng.multinomial(1, np.full(size := self.problem.n_instruments, 1 / size))

    with pytest.warns(UserWarning, match="no update between"):
        agents.check_agent(broken(propose=propose))
