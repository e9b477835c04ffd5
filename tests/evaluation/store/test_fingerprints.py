import contextlib
import copy
import json
import re
import sqlite3
import sys
import threading
import time
import types
from functools import cache, cached_property, partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C

import agents
from cpet_gym import InputError, instances
from evaluation import evaluate, load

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
    "a wrapper's global": lambda n: (transformed(script("rule = lambda y: N", N=n)), "round-robin"),
    "a wrapper's object": lambda n: (transformed(closing_over(Linear(n))), "round-robin"),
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


def network(weight):
    layer = torch.nn.Linear(25, 3)
    torch.nn.init.constant_(layer.weight, weight)
    torch.nn.init.zeros_(layer.bias)
    return layer


class Holder:
    __slots__ = ("parts",)

    def __init__(self, *parts):
        self.parts = {"deep": [parts]}

    def predict(self, observation):
        return 0


def closing_over(thing):
    return lambda seen: 0 if thing is not None else 1


def script(text, **variables):
    """The `rule` of a notebook's cell."""
    exec(text, scope := {"__name__": "__main__", "agents": agents, "Even": Even, **variables})
    return scope["rule"]


def module_with(**members):
    module = types.ModuleType("settings")
    vars(module).update(members)
    return module


def with_attribute(thing, value):
    thing.trained = value
    return thing


def saved(weight):
    np.save("weights.npy", [weight])
    return lambda seen: int(np.load("weights.npy")[0])


HELPED = "def helper(): return {}\ndef rule(seen): return helper()"
SUBCLASS = "class rule(Even):\n    def __init__(self): super().__init__(SIZE)"
REACHED = {
    "a closure's network": lambda n: closing_over(network(n)),
    "a partial's network": lambda n: partial(lambda seen, net: 0, net=network(n)),
    "an object's network": lambda n: Holder(types.SimpleNamespace(net=network(n))),
    "a model in a closure": lambda n: closing_over(A2C("MlpPolicy", gym.make(ENV), seed=n)),
    "a half-precision tensor": lambda n: Holder(torch.full((2,), n, dtype=torch.bfloat16)),
    "a pattern": lambda n: Holder(re.compile("a" * n)),
    "a set": lambda n: Holder({"a", "b", n}),
    "one of two networks": lambda n: Holder(nets := [network(0), network(1)], nets[n - 1]),
    "an activation": lambda n: torch.nn.Sequential(
        network(0), [torch.nn.ReLU, torch.nn.ELU][n - 1]()
    ),
    "a global network": lambda n: script("rule = lambda seen: int(NET is None)", NET=network(n)),
    "a helper's global": lambda n: script(HELPED.format("N"), N=n),
    "a global that was None": lambda n: script(HELPED.format("N or 0"), N=n - 1 or None),
    "a helper's code": lambda n: script(HELPED.format(n)),
    "a module's member": lambda n: script(HELPED.format("cfg.N"), cfg=module_with(N=n)),
    "a decorated function": lambda n: torch.no_grad()(script(HELPED.format("N"), N=n)),
    "a cached helper": lambda n: script(f"@cache\n{HELPED.format('N')}", N=n, cache=cache),
    "a file of weights": saved,
    "an agent's network": lambda n: with_attribute(Even(1), network(n)),
    "an agent's global": lambda n: script(SUBCLASS, SIZE=n),
    "a declared fingerprint": lambda n: Holder(types.SimpleNamespace(fingerprint=str(n))),
}


@pytest.mark.filterwarnings("error:the stored trials", "ignore:.*most likely action")
@pytest.mark.parametrize("reached", REACHED.values(), ids=REACHED)
def test_whatever_an_agent_reaches_counts_towards_a_change(reached, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(setting, trials):
        return evaluate(ENV, {"mine": reached(setting)}, trials, budget=2, out="out")

    run(1, 1)
    assert len(run(1, 2)[0].trials) == 2
    with pytest.raises(InputError, match="has changed"):
        run(2, 3)


@pytest.mark.filterwarnings("error")
def test_what_trials_move_and_what_never_repeats_is_no_change(tmp_path):
    class Stamped(Even):
        def __init__(self):
            super().__init__(1)
            self.stamp, self.lock = time.perf_counter_ns(), threading.Lock()

    logging = script("def rule(seen):\n    LOG.append(seen)\n    return 0", LOG=[])
    contenders = {"logging": logging, "stamped": Stamped, "reused": with_attribute(Even(1), 0)}
    for trials in (1, 2, 3):
        results = evaluate(ENV, contenders, trials, budget=3, out=tmp_path)
        assert [len(result.trials) for result in results] == [trials] * 3


class Scoring(Even):
    """Answers with the best of `scores`, which is set after it is built."""

    def __init__(self):
        super().__init__(1)
        self.log = types.SimpleNamespace()

    def recommend(self):
        return int(np.argmax(self.scores))

    def predict(self, observation):
        return self.recommend()


class LogsItsScores(Scoring):
    def start(self):
        self.log.scores = []


class ConvertsItsScores(Scoring):
    def start(self):
        self.scores = np.asarray(self.scores)


class FillsInItsScores(Scoring):
    scores = None

    def start(self):
        if self.scores is None:
            self.scores = [0, 0, 1]


class CachesItsScores(Scoring):
    @cached_property
    def scores(self):
        return [0, 0, 1]


HELD = {
    "as an object": lambda agent: agent,
    "from a factory": lambda agent: lambda: copy.deepcopy(agent),
    "inside a policy": lambda agent: agent.predict,
}


@pytest.mark.parametrize("held", HELD.values(), ids=HELD)
@pytest.mark.parametrize(
    "kind", [LogsItsScores, ConvertsItsScores, FillsInItsScores, CachesItsScores]
)
def test_an_attribute_counts_whatever_reset_assigns(kind, held, tmp_path):
    def run(scores, trials):
        agent = kind()
        agent.scores = scores
        return evaluate(ENV, {"mine": held(agent)}, trials, budget=3, out=tmp_path)

    run([1, 0, 0], 1)
    assert len(run([1, 0, 0], 2)[0].trials) == 2
    with pytest.raises(InputError, match="has changed"):
        run([0, 1, 0], 2)


@pytest.mark.filterwarnings("error")
def test_what_a_reset_wipes_is_no_change_but_what_it_keeps_is(tmp_path):
    class Counting(LogsItsScores):
        def start(self):
            super().start()
            self.seen = 0

        def learn(self, batch):
            self.seen, self.done = batch.total, True

    fresh, used = Counting(), Counting()
    fresh.scores = used.scores = [1, 0, 0]
    evaluate(ENV, used, 1, budget=3)
    evaluate(ENV, fresh, 1, budget=3, out=tmp_path)
    assert len(evaluate(ENV, used, 2, budget=3, out=tmp_path)[0].trials) == 2
    used.scores = [0, 1, 0]
    with pytest.raises(InputError, match=r"has changed \(its attribute"):
        evaluate(ENV, used, 2, budget=3, out=tmp_path)


def test_what_trials_move_in_a_wrapper_is_no_change(tmp_path):
    env = transformed(script("def rule(y):\n    LOG.append(y)\n    return y", LOG=[]))
    for trials in (1, 2, 3):
        assert len(evaluate(env, "round-robin", trials, budget=3, out=tmp_path)[0].trials) == trials


def test_what_cannot_be_read_is_not_resumed_silently(tmp_path):
    with contextlib.closing(sqlite3.connect(":memory:")) as table:
        run = partial(evaluate, ENV, closing_over(table), budget=2, out=tmp_path)
        run(1)
        with pytest.warns(UserWarning, match=r"holds sqlite3.Connection.*`fingerprint`"):
            run(2)


def as_an_earlier_release_stored_it(folder):
    manifest = json.loads((folder / "manifest.json").read_text())
    for name, marks in manifest["agents"].items():
        released = (key for key in marks if key.split()[0] in ("class", "option", "revision"))
        manifest["agents"][name] = {key: marks[key] for key in released}
    (folder / "manifest.json").write_text(json.dumps(manifest))


@pytest.mark.filterwarnings("error")
def test_in_an_earlier_releases_folder_a_users_agent_starts_again_and_ours_resumes(tmp_path):
    evaluate(ENV, {"mine": always(1), "late": always(1), "ours": "cpeg"}, 1, budget=2, out=tmp_path)
    as_an_earlier_release_stored_it(tmp_path)
    with pytest.raises(InputError, match=r"has changed \(its option omega"):
        evaluate(ENV, {"ours": "cpeg(omega=0.5)"}, 2, budget=2, out=tmp_path)
    for name in ("mine", "late"):
        with pytest.warns(UserWarning, match=rf"kept as '{name} \(earlier release\)', and new"):
            evaluate(ENV, {name: always(2), "ours": "cpeg"}, 2, budget=2, out=tmp_path)
    found = {r.agent: [t.pulls[1] for t in r.trials] for r in load(tmp_path) if r.agent != "ours"}
    kept = {"mine (earlier release)": [2], "late (earlier release)": [2]}
    assert found == kept | {"mine": [0, 0], "late": [0, 0]}
    assert len((tmp_path / "trials.jsonl").read_text().splitlines()) == 8


@pytest.mark.filterwarnings("ignore:.*are kept as")
def test_each_revision_of_an_earlier_releases_agent_keeps_its_own_trials(tmp_path, monkeypatch):
    def run(revision, trials):
        monkeypatch.setattr(Even, "revision", revision, raising=False)
        evaluate(ENV, Even(1), trials, budget=3, out=tmp_path)

    run(1, trials=1), run(2, trials=2)
    as_an_earlier_release_stored_it(tmp_path)
    run(2, trials=3), run(1, trials=4)
    found = [(len(result.trials), result.retired) for result in load(tmp_path)]
    assert found == [(1, True), (2, True), (3, True), (4, False)]


def test_a_change_of_drift_is_a_change_of_instance(tmp_path):
    evaluate(instances.drifting(drift_size=1.0), "round-robin", 1, budget=9, out=tmp_path)
    with pytest.raises(InputError, match=r"the instance .* has changed"):
        evaluate(instances.drifting(drift_size=2.0), "round-robin", 1, budget=9, out=tmp_path)
