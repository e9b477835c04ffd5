import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

import agents
from cpet_gym import InputError
from evaluation import evaluate

ENV = "CPETLB-Compliance-v0"


class Even(agents.BatchAgent):
    def __init__(self, size):
        self._size = size

    def plan(self):
        return np.full(3, self._size)

    def learn(self, batch):
        self.done = True

    def recommend(self):
        return 0


class Linear:
    def __init__(self, best):
        self.weights, self.rng = np.eye(3)[best], np.random.default_rng()

    def predict(self, observation):
        return self.weights.argmax()


class Scale(gym.RewardWrapper):
    def __init__(self, env, factor):
        super().__init__(env)
        self.factor = factor

    def reward(self, reward):
        return self.factor * reward


def always(action):
    return lambda observation: action


def pick(observation, action):
    return action


def transformed(function):
    return gym.wrappers.TransformReward(gym.make(ENV), function)


VARIED = {
    "a private option": lambda n: (ENV, Even(n)),
    "a policy's array": lambda n: (ENV, Linear(n)),
    "a bound method": lambda n: (ENV, Linear(n).predict),
    "a closure": lambda n: (ENV, always(n)),
    "a partial": lambda n: (ENV, partial(pick, action=n)),
    "a lambda": lambda n: (ENV, [lambda seen: seen[:3].argmin(), lambda seen: 0][n - 1]),
    "a wrapper's option": lambda n: (Scale(gym.make(ENV), n), "round-robin"),
    "Gymnasium's wrapper": lambda n: (gym.wrappers.ClipReward(gym.make(ENV), 0, n), "round-robin"),
    "a wrapper's function": lambda n: (transformed(lambda y: n * y), "round-robin"),
}


@pytest.mark.parametrize("varied", VARIED.values(), ids=VARIED)
def test_an_equal_twin_resumes_and_a_changed_one_is_refused(varied, tmp_path):
    def run(setting, trials):
        env, agent = varied(setting)
        return evaluate(env, {"mine": agent}, trials, budget=24, out=tmp_path)

    run(1, 1)
    assert len(run(1, 2)[0].trials) == 2
    with pytest.raises(InputError, match="has changed"):
        run(2, 3)


@pytest.mark.parametrize("edited", ["sizes.py", "late/inner.py"])
def test_constants_packages_and_late_imports_beside_an_agent_are_tracked(
    tmp_path, edited, monkeypatch
):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "sizes", raising=False)
    (tmp_path / "late").mkdir()
    for name in ("sizes.py", "late/inner.py", "unused.py"):
        (tmp_path / name).write_text("N = 1\n")
    (tmp_path / "top.py").write_text(
        "from sizes import N\ndef rule(seen):\n    return N\ndef other():\n    import late.inner\n"
    )
    run = partial(evaluate, ENV, f"{tmp_path}/top.py:rule", budget=24, out=tmp_path / "out")
    run(1)
    (tmp_path / "unused.py").write_text("N = 2\n")
    run(2)
    (tmp_path / edited).write_text("N = 2\n")
    with pytest.raises(InputError, match=rf"has changed \(its file {edited}\)"):
        run(3)
