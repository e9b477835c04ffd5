import json

import numpy as np
import pandas as pd
import pytest
import typer

from agents.inference import threshold
from cpet_gym.support.errors import InputError, NotIdentifiedError
from evaluation.analysis.options import LOG_OPTIONS
from evaluation.cli import build_app
from evaluation.planning import plan, world

GUESS = {"uptake": {"mail": 0.6, "none": 0.2}, "sd": 2.0, "effect": 0.1, "trials": 10}


def test_the_median_is_near_where_the_expected_score_meets_the_bar():
    found = plan(**{**GUESS, "trials": 50}, per_day=5000, start="2030-01-30")
    median = found.steered["users"]["median"]
    # An even split's difference has the variance 4·sd² / (n·0.4²). Lucky runs stop early.
    assert 0.65 < median / (threshold(median, 0.1) * 4 * 2**2 / (0.4 * 0.1) ** 2) < 1.05
    assert found.steered["days"]["median"] == median / 5000
    assert found.price == pytest.approx(1 / 0.4**2)
    assert found.first_split == pytest.approx({"mail": 0.5, "none": 0.5})
    chances = [point["steered"] for point in found.curve]
    assert chances == sorted(chances)
    assert chances[-1] > 0.95
    assert (found.curve[2]["day"], found.curve[2]["date"]) == (3, "2030-02-01")
    assert next(p["users"] for p in found.curve if p["steered"] >= 0.5) == median


def test_steering_pays_where_most_encouragements_are_alike():
    uptake = {"strong": 0.9, "none": 0.1, **{f"dud {i}": 0.5 for i in range(8)}}
    found = plan(**{**GUESS, "uptake": uptake}, per_day=5000)
    assert found.even["users"]["median"] > 2 * found.steered["users"]["median"]
    assert found.first_split["strong"] == pytest.approx(0.42, abs=0.01)
    assert found.first_split["dud 0"] == pytest.approx(0.02)


def test_weak_encouragements_and_small_effects_are_told_apart():
    weak = plan(**{**GUESS, "uptake": "mail=22%,none=20%"}, per_day=5000)
    assert (weak.verdict, "too weak to be worth running" in repr(weak)) == ("too-weak", True)
    slow = plan(**GUESS, horizon=2000)
    assert (slow.verdict, slow.steered["users"]["median"]) == ("too-slow", None)
    assert slow.curve[-1]["users"] == 2000
    with pytest.raises(NotIdentifiedError, match="too weak"):
        plan(**{**GUESS, "uptake": "mail=0.2,none=0.2"})


def test_a_pilot_gives_the_uptake_and_the_noise_but_not_the_effect(log_file, tmp_path, cpet):
    flags = ["--trials", 10, "--per-day", 8000, "--json", "--plot", tmp_path / "curve.png"]
    small = json.loads(cpet("plan", log_file, "--effect", 0.03, *flags)[1])
    large = plan(log_file, effect=0.12, trials=10, per_day=500, minimize=True)
    assert 6 < small["steered"]["users"]["median"] / large.steered["users"]["median"] < 40
    assert small["first_split"]["banner"] == pytest.approx(0.2 / 3)
    assert (large.steered["wrong"], (tmp_path / "curve.png").exists()) == (0, True)


def test_a_large_pilot_keeps_its_tails_in_few_outcomes():
    rng = np.random.default_rng(0)
    z, spend = rng.integers(2, size=50_000), rng.lognormal(0, 2, 50_000)
    pilot = {"encouragement": z, "treatment": z, "outcome": spend}
    noise = world.world_of(pilot, {}).instance.noise
    drawn = noise.pull(rng, np.array([10**10] * 2))
    assert drawn.scatter[0, -1, -1] / 10**10 == pytest.approx(spend[z == 0].var(), rel=0.01)
    assert len(np.unique(noise.draw(rng, 0, 50_000)[:, -1])) < 200


def test_an_environment_keeps_its_own_gaps_and_a_seed_its_result():
    first, second = (
        plan("CPETLB-Compliance-v0", per_day=4000, trials=10, seed=3) for _ in range(2)
    )
    assert (first.effect, first.summary()) == (pytest.approx(0.1), second.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect": None}, "give the effect"),
        ({"effect": 0}, "effect must be"),
        ({"sd": None}, "one of rate"),
        ({"sd": None, "rate": 0.95}, "outside 0 to 1"),
        ({"uptake": "mail=60,none=20"}, "the uptake of 'mail'"),
        ({"uptake": {"a": 0.5, "b": [0.5, 0.5]}}, "the uptake of 'b'"),
        ({"env": "CPETLB-Compliance-v0"}, "not both"),
        ({"env": "CPETLB-JumpAroundIdentify-v0", "uptake": None, "sd": None}, "one instance"),
        ({"start": "tomorrow", "per_day": 5}, "start must be a date"),
        ({"outcome": "spend"}, "for a pilot log"),
        ({"perday": 5}, "Did you mean 'per_day'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        plan(**{**GUESS, **options})


def test_an_even_split_serves_the_burn_in_of_its_last_encouragement():
    uptake = {"a": [0.8, 0.1, 0.1], "b": [0.1, 0.8, 0.1], "c": [0.1, 0.1, 0.8]}
    found = plan(uptake=uptake, sd=1.0, effect=5, trials=10)
    burn_in = 3 * np.ceil(np.log(2 * 3 / 0.1) / 0.01)
    assert 0.6 * burn_in < found.even["users"]["p90"] <= burn_in + 3


@pytest.fixture(scope="module")
def pilot():
    """`before` explains three quarters of the variance."""
    rng = np.random.default_rng(0)
    mail, before, noise = rng.integers(2, size=8000), *rng.normal(size=(2, 8000))
    pro = (rng.random(8000) < 0.2 + 0.5 * mail) * 1
    columns = {"encouragement": mail, "treatment": pro, "before": before, "who": np.arange(8000)}
    return pd.DataFrame(columns).assign(outcome=noise + 3**0.5 * before)


def median(log, effect=0.1, trials=20, **flags):
    return plan(log, effect=effect, trials=trials, **flags).steered["users"]["median"]


def test_a_folder_of_parquet_files_is_a_pilot(pilot, tmp_path):
    pilot.to_parquet(tmp_path / "part.parquet")
    found, expected = (world.world_of(each, {}).instance for each in (tmp_path, pilot))
    assert found.theta == pytest.approx(expected.theta)


def test_a_pilot_takes_every_flag_that_describes_a_log():
    commands = typer.main.get_command(build_app()).commands
    for name in "analyze", "plan":
        assert set(LOG_OPTIONS) <= {option.name for option in commands[name].params}


def test_a_pilots_covariates_and_clusters_change_the_users_as_they_do_the_variance(pilot):
    assert world.world_of(pilot, {"covariate": "before"}).scale == pytest.approx(2, rel=0.03)
    copies = pd.concat([pilot] * 4)
    assert world.world_of(copies, {"cluster": "who"}).scale == pytest.approx(0.5, rel=0.01)
    assert 2.5 < median(pilot) / median(pilot, covariate="before") < 7
    assert "0.25 times the users" in plan(pilot, effect=1, covariate="before", trials=10).notes[0]


def test_a_pilot_of_groups_or_of_amounts_needs_what_its_users_would(pilot, tmp_path, cpet):
    plain = median(pilot, trials=300)
    groups = pilot.groupby(["encouragement", "treatment"]).outcome
    groups.agg(count="size", outcome="mean", s="std").to_csv(tmp_path / "groups.csv")
    assert "--sd COL" in cpet("plan", tmp_path / "groups.csv", "--effect", 0.1)[2]
    flags = ["--effect", 0.1, "--trials", 300, "--sd", "s", "--json"]
    found = json.loads(cpet("plan", tmp_path / "groups.csv", *flags)[1])
    assert found["steered"]["users"]["median"] == pytest.approx(plain, rel=0.3)
    tens = pilot.eval("treatment = 10 * treatment + 3")
    assert median(tens, 0.01, dose=True, trials=300) == pytest.approx(plain, rel=0.3)


def test_a_pilots_failed_check_is_reported(pilot):
    found = plan(pd.concat([pilot.rename(columns={"who": "id"})] * 2), effect=1, trials=10)
    assert "The pilot fails a check (repeated-users)" in repr(found)


def test_a_pilot_with_few_clusters_is_refused_or_remarked(pilot):
    with pytest.raises(InputError, match="too few values of 'village'"):
        median(pilot.assign(village=pilot.encouragement), cluster="village")
    villages = pilot.assign(village=pilot.encouragement + 2 * (pilot.who % 5))
    assert "only 10 clusters" in world.world_of(villages, {"cluster": "village"}).notes[-1]
