import json
import warnings

import gymnasium as gym
import numpy as np
import pytest

from cpet_gym import NotIdentifiedError, WeakInstrumentWarning
from cpet_gym.files import read_log
from cpet_gym.instances.replay import replay
from cpet_gym.stats.strength import rank_test


def test_labels_are_kept_and_rows_come_from_the_log(log_file):
    env = gym.make("CPETLB-Replay-v0", log=log_file, render_mode="ansi")
    instance = env.unwrapped.instance
    assert instance.instrument_labels == ("banner", "email", "none")
    assert instance.target_labels[instance.best] == "basic"
    env.reset(seed=0)
    lines = set(log_file.read_text().replace("-0.00", "0.00").splitlines())
    for _ in range(200):
        row = env.step(1)[0]
        assert f"email,{instance.target_labels[row[:2].argmax()]},{row[2]:.2f}" in lines
    assert "email" in env.render()


@pytest.mark.parametrize("name", ["newhaven", "star_1_to_3", "star_k_to_1", "thornton"])
def test_the_truth_and_the_rank_test_match_the_reference(shared, name):
    expected = json.loads((shared / "reference/trials.json").read_text())["trials"][name]
    path = shared / f"trials/{name}.csv"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        instance = replay(path)
    assert [w.category for w in caught] == [WeakInstrumentWarning] * (name == "star_k_to_1")
    assert dict(zip(instance.target_labels, instance.theta, strict=True)) == pytest.approx(
        expected["iv"]
    )
    test = rank_test(read_log(path).batch())
    assert [test.statistic, test.p_value] == pytest.approx(
        list(expected["rank_test_ivmodels"].values()), 1e-6, 1e-9
    )


def log_of(table):
    cells = [(z, x) for z, row in enumerate(table) for x, n in enumerate(row) for _ in range(n)]
    z, x = np.array(cells).T
    return {"encouragement": z, "treatment": x, "outcome": np.arange(len(z)) % 7}


def test_a_weak_log_warns():
    with pytest.warns(WeakInstrumentWarning, match="only weakly"):
        replay(log_of([[51, 49], [49, 51]]))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ([[6, 4], [3, 2]], "first stage is exactly zero"),
        ([[5, 1, 1], [1, 5, 1]], "fewer encouragements"),
    ],
)
def test_an_unidentified_log_is_refused_by_name(table, message):
    with pytest.raises(NotIdentifiedError, match=message):
        replay(log_of(table))


@pytest.mark.parametrize(("direct_effect", "flagged"), [(0, False), (0.3, True)])
def test_a_log_whose_spare_encouragements_disagree_carries_hansens_p_value(direct_effect, flagged):
    from linearmodels.iv import IVGMM

    from cpet_gym.instances.replay import replay

    rng = np.random.default_rng(0)
    z, taste = rng.integers(3, size=1500), rng.normal(size=1500)
    x = (taste + z > 1).astype(int)
    y = x + taste + direct_effect * (z == 1)
    caveats = replay({"encouragement": z, "treatment": x, "outcome": y}).caveats
    p_value = IVGMM(y, None, np.eye(2)[x], np.eye(3)[z]).fit().j_stat.pval
    assert len(caveats) == flagged
    assert all(f"p = {p_value:.2g}" in caveat for caveat in caveats)
