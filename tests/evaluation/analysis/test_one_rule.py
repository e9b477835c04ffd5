"""Every log is judged by the agents' stopping rule, however it is written down."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from agents.inference import Evidence, Model
from cpet_gym import Batch, NotIdentifiedError, Problem
from evaluation import analyze


def drawn(seed, users, size, d, effect=1.0, outcome="normal"):
    """A confounded log of `size` encouragements and `d` treatments."""
    rng = np.random.default_rng(seed)
    z = np.arange(users) % size
    taste = rng.integers(d, size=users)
    x = np.where(rng.random(users) < np.linspace(0.5, 0.9, size)[z], z % d, taste)
    y = effect * (x == 0) + 0.5 * taste + rng.normal(size=users)
    y = {"normal": y, "yes/no": (y > 1.5) * 1.0, "revenue": (y > 1.5) * np.exp(y)}[outcome]
    return {"encouragement": z, "treatment": x, "outcome": y}


def found(log, **options):
    try:
        return analyze(log, **options)
    except NotIdentifiedError as error:
        return error.analysis


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    users=st.integers(60, 2500),
    shape=st.sampled_from([(2, 2), (6, 2), (3, 3), (5, 3)]),
    effect=st.sampled_from([0.2, 0.6, 2.0]),
    outcome=st.sampled_from(["normal", "yes/no", "revenue"]),
    options=st.sampled_from(
        [{}, {"final": True}, {"minimize": True}, {"tolerance": 0.2}, {"horizon": 5000}]
    ),
)
def test_columns_that_say_nothing_change_no_verdict(seed, users, shape, effect, outcome, options):
    log = drawn(seed, users, *shape, effect, outcome)
    plain = found(log, **options)
    idle = {"weight": np.full(users, 2.5), "period": np.zeros(users), "cluster": np.arange(users)}
    for role, column in idle.items():
        other = found({**log, "extra": column}, **{role: "extra"}, **options)
        assert (other.verdict, other.leader) == (plain.verdict, plain.leader)
        assert other.users_needed == plain.users_needed
        assert other.rollout["decided"] == plain.rollout["decided"]
        for ours, theirs in zip(other.differences, plain.differences, strict=True):
            assert ours["interval"] == pytest.approx(theirs["interval"], rel=1e-6)


@pytest.mark.parametrize(
    ("shape", "outcome"), [((2, 2), "normal"), ((6, 2), "normal"), ((3, 3), "yes/no")]
)
def test_a_log_has_its_winner_about_when_an_agent_would_stop(shape, outcome):
    log, (size, d) = drawn(0, 6000, *shape, 0.6, outcome), shape
    ends = (0, 1) if outcome == "yes/no" else None
    model = Model(Problem(np.eye(size), np.eye(d), outcome_range=ends))

    def agent_stops(z, x, y):
        return Evidence(model, Batch.from_samples(z, np.eye(d)[x], y, size), 0.1).decided

    def log_wins(z, x, y):
        return analyze(encouragement=z, treatment=x, outcome=y).verdict == "winner"

    sizes = np.geomspace(200, 6000, 36).astype(int)
    first = [
        next(n for n in sizes if judge(*(column[:n] for column in log.values())))
        for judge in (agent_stops, log_wins)
    ]
    assert first[1] == pytest.approx(first[0], rel=0.11)


@pytest.mark.parametrize("role", ["weight", "strata", "covariate"])
def test_an_adjusted_log_waits_for_its_takers_and_allows_for_skew(role):
    def verdict(users, effect, uptake, **options):
        z = np.arange(users) % 2
        x = z * (np.arange(users) // 2 % 100 < 100 * uptake)
        y = effect * x + stats.norm.ppf((np.arange(users) // 2 * 0.618 + 0.3) % 1).clip(-3, 3)
        log = {"encouragement": z, "treatment": x, "outcome": y}
        extra = 1.0 + np.arange(users) // 2 % 2 / 10
        return analyze({**log, "extra": extra}, **{role: "extra"}, **options).verdict

    # 200 takers are short of log(10) / 0.01, and 300 are not.
    assert [verdict(users, 50, 0.1) for users in (4000, 6000)] == ["continue", "winner"]
    # A z-score of 3.5 passes 2.9, but not Student's bar at eight degrees of freedom.
    assert [verdict(800, 0.25, 1, rarest=q) for q in (0.01, 0.5)] == ["continue", "winner"]


@pytest.mark.parametrize("value", [1, 100, -40])
def test_a_small_holdout_with_few_events_errs_less_than_delta(value):
    """Both arms convert 2%. The chance is exact, but for the large arm's held at three counts."""
    wrong = 0.0
    for many in (186, 200, 214):
        for few in range(14):
            verdict = analyze(
                encouragement=["mail", "mail", "holdout", "holdout"],
                treatment="",
                outcome=[value, 0, value, 0],
                count=[many, 10_000 - many, few, 190 - few],
                final=True,
                delta=0.01,
                accept="outlier",
            ).verdict
            wrong += (verdict == "winner") * stats.binom.pmf(few, 190, 0.02) / 3
    assert wrong < 0.005


def test_a_two_ended_log_needs_the_two_sided_bar():
    def verdict(lead):
        """The middle treatment is taken under the middle arm alone, and the ends are confounded."""
        counts = 1000 * np.array([[51, 0, 49], [0, 100, 0], [49, 0, 51]])
        z, x = np.nonzero(counts)
        means = lead * np.array([1, 0, -1])[x]
        log = {"encouragement": z.repeat(2), "treatment": x.repeat(2)}
        log |= {"outcome": (means[:, None] + [-1, 1]).ravel(), "count": counts[z, x].repeat(2) // 2}
        return analyze(log).verdict

    # Each end's value has the standard error √(2 / 100,000) / 0.04. With this first stage, the
    # one-sided bar is 3.07 such errors, and that for two wrong ends 3.53.
    error = np.sqrt(2 / 100_000) / 0.04
    assert [verdict(score * error) for score in (3.35, 3.65)] == ["continue", "winner"]


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e-20, 0), (1e-9, 1), (1e12, 0)])
def test_outcomes_near_zero_or_one_are_not_taken_for_yes_and_no(scale, offset):
    log = drawn(0, 3000, 2, 2)
    scaled = analyze({**log, "outcome": scale * log["outcome"] + offset})
    wanted = np.multiply(analyze(log).differences[0]["interval"], scale)
    assert scaled.differences[0]["interval"] == pytest.approx(wanted, rel=1e-4, abs=0)
    assert scaled.verdict == "winner"


@pytest.mark.parametrize("seed", range(6))
def test_spare_encouragements_of_a_noiseless_log_agree(seed):
    log = drawn(seed, 900, 4, 3)
    log["outcome"] = np.array([0.7, 0.1, 0.3])[log["treatment"]]
    for cluster in (None, "user"):
        analysis = analyze({**log, "user": np.arange(900)}, cluster=cluster, final=True)
        assert analysis.over_identification["statistic"] < 1e-3
        assert analysis.verdict == "winner"


def test_a_final_look_pools_only_the_arms_that_a_difference_compares():
    def width(sds):
        z = np.arange(len(sds)).repeat(4000)
        y = np.array([0.3, 0, -5])[z] + np.array(sds)[z] * np.resize([-1, 1], len(z))
        lead = analyze(encouragement=z, treatment="", outcome=y, final=True).differences[0]
        return np.ptp(lead["interval"])

    assert width([1, 1, 3]) == pytest.approx(width([1, 1]), rel=1e-3)


def test_one_large_purchase_does_not_draw_the_next_users_to_its_arm():
    arm = np.arange(4000) % 2
    revenue = np.where(np.arange(4000) % 100 < 2, 10.0, 0.0)
    revenue[0] = 300
    log = {"encouragement": arm, "treatment": arm, "outcome": revenue}
    split = analyze(log, next=1000, accept="outlier").summary()["next"]
    assert sorted(split.values()) == pytest.approx([500, 500], abs=10)
