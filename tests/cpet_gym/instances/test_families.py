import pickle

import gymnasium as gym
import numpy as np
import pytest

from cpet_gym import ENVIRONMENTS, Batch, InputError, instances
from cpet_gym.families import Around
from cpet_gym.instances import families
from evaluation import evaluate


@pytest.mark.parametrize(
    "family", [families.jump_around, families.membership, Around(instances.worst_case())]
)
def test_the_splits_share_no_instance_and_any_target_can_be_best(family):
    family = pickle.loads(pickle.dumps(family))
    drawn = [families.draw(family, seed, split) for split in families.SPLITS for seed in range(60)]
    assert len({instance.theta.tobytes() for instance in drawn}) == 120
    assert np.array_equal(families.draw(family, 0, "train").theta, drawn[0].theta)
    if not isinstance(family, Around):
        assert {instance.best for instance in drawn} == set(range(6))
        assert len({instance.gamma.tobytes() for instance in drawn}) == 120


def test_the_splits_seed_ranges_do_not_overlap():
    entropies = []

    def spy(rng):
        entropies.append(rng.bit_generator.seed_seq.entropy)
        return instances.soare()

    families.draw(spy, 2**64 - 1, "test"), families.draw(spy, 0, "train")
    assert entropies[0] < entropies[1]
    with pytest.raises(InputError, match="instance_seed must be from 0"):
        families.draw(spy, 2**64, "test")


def test_around_an_instance_is_that_model_built_with_the_new_theta():
    moved = families.draw(Around(instances.jump_around()), 1)
    rebuilt = instances.jump_around(moved.theta)
    counts = np.array([0, 1, 5, 20, 40, 60])
    for draw in ("pull", "pull_exact"):
        ours, theirs = (
            getattr(each.noise, draw)(np.random.default_rng(0), counts) for each in (moved, rebuilt)
        )
        np.testing.assert_allclose(ours.means, theirs.means, atol=1e-12)
        np.testing.assert_allclose(ours.scatter, theirs.scatter, atol=1e-12)
    ours, theirs = moved.noise.population(), rebuilt.noise.population()
    np.testing.assert_allclose(ours.scatter, theirs.scatter, atol=1e-12)


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_around_any_environment_keeps_the_model_equation_and_a_valid_bound(name, log_file):
    centre = gym.make(name, **({"log": log_file} if "Replay" in name else {})).unwrapped.instance
    instance, rng = families.draw(Around(centre, jitter=1), 0), np.random.default_rng(0)
    if centre.segments is not None:
        instance, centre = instance.segments.parts[1], centre.segments.parts[1]
    size = len(instance.instruments)
    actions = np.arange(size).repeat(2000)
    rows = instance.noise.draw_each(rng, actions)
    batch = Batch.from_samples(actions, rows[:, :-1], rows[:, -1], size)
    errors = np.sqrt(instance.variances("nu") / 2000)
    assert (np.abs(batch.y_means - instance.arms @ instance.theta) < 4.5 * errors).all()
    np.testing.assert_allclose(instance.variances("epsilon"), centre.variances("epsilon"), 1e-6)
    assert instance.noise.noise_bound >= instance.variances("nu").max() * (1 - 1e-12)


def test_without_shuffling_theta_stays_near_the_centre():
    centre = instances.jump_around()
    theta = families.draw(Around(centre, jitter=0.01, shuffle=False), 0).theta
    assert 0 < np.abs(theta - centre.theta).max() < 0.04 * centre.theta.std()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Around(instances.soare(), jitter=0), "jitter must be"),
        (lambda: Around("Soare"), "must be an Instance"),
        (lambda: families.draw(lambda rng: None, 0), "must return an Instance"),
        (lambda: families.draw("jump_around", 0), "family must be a function"),
        (lambda: families.draw(families.jump_around, 0, "tset"), "Did you mean 'test'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_family_s_floor_is_shown_as_a_range():
    assert "floors from" in str(evaluate(families.jump_around, ["track-iv"], 3))
    assert ", floor" in str(evaluate(instances.jump_around(), ["track-iv"], 3))


def test_the_floor_is_left_out_where_a_budget_or_a_cost_set_the_samples():
    assert "floor" not in str(evaluate(families.jump_around, ["round-robin"], 3, budget=60))
    thrifty = evaluate(families.jump_around, ["greedy"], 3, budget=6000, pull_cost=1e-3)
    assert thrifty.summary()[0]["mean_samples"] < 6000
    assert "floor" not in str(thrifty)


def test_nudges_has_one_strong_encouragement_for_each_treatment_anywhere():
    gamma, theta, bias = families.Nudges().tables(np.random.default_rng(0), 2000)
    strong = (gamma - np.median(gamma, axis=1, keepdims=True)) > 0.12
    assert (strong.sum(axis=1) == 1).mean() > 0.999
    np.testing.assert_allclose(strong.any(axis=2).mean(axis=0), 1 / 4, atol=0.04)
    np.testing.assert_allclose([theta.std(), bias.std()], [0.4, 0.7], 0.03)
    with pytest.raises(InputError, match="n_instruments must be from 4"):
        families.Nudges(3, 4)


def test_a_draw_of_the_papers_models_is_what_their_builder_gives():
    drawn = families.draw(families.membership, 4)
    built = instances.membership(drawn.theta, drawn.noise.epsilon_bound)
    for name in vars(built).keys() - {"noise"}:
        assert np.array_equal(getattr(drawn, name), getattr(built, name))
    assert not drawn.theta.flags.writeable
