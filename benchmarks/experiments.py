"""Simulated experiments that `analyze` steers, shared by the scripts that measure it."""

import numpy as np

from cpet_gym import NotIdentifiedError
from evaluation.analysis import analyze


def steer(draw, arms, first, days, per_day, **options):
    """Run until `analyze` names a winner. Gives that label, or None, and the users by then.

    Args:
        draw: Gives a day's columns, from the day and the users of each encouragement.
        first: The first day's shares.
        per_day: The users of a day, given the users so far.
    """
    parts, users, split = [], 0, np.round(np.asarray(first) * per_day(0)).astype(int)
    for day in range(days):
        parts.append(draw(day, split))
        users += split.sum()
        log = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        try:
            found = analyze(log, next=per_day(users), **options)
        except NotIdentifiedError as error:  # a small log's first stage can be zero by chance
            found = error.analysis
        if found.verdict == "winner":
            return int(found.leader), users
        split = np.array([found.next.get(str(arm), 0) for arm in range(arms)])
    return None, users


def conversions(rng, gamma, rates, level=lambda day: 0.0, period=True):
    """A yes/no outcome, as counts. `rates` is `(K, d)`, and `level` adds to it on each day."""
    z, x = (index.ravel() for index in np.indices(np.shape(gamma)))

    def draw(day, split):
        users = rng.multinomial(split, gamma).ravel()
        yes = rng.binomial(users, np.ravel(rates) + level(day))
        columns = {"encouragement": np.tile(z, 2), "treatment": np.tile(x, 2)}
        columns |= {"outcome": np.repeat([1.0, 0.0], len(z)), "count": np.append(yes, users - yes)}
        return columns | ({"period": np.full(2 * len(z), day)} if period else {})

    return draw


def from_instance(rng, instance, period=True):
    """A row for each user of a compliance instance."""

    def draw(day, split):
        z = np.arange(len(split)).repeat(split)
        rows = instance.noise.draw_each(rng, z)
        columns = {"encouragement": z, "treatment": rows[:, :-1].argmax(1), "outcome": rows[:, -1]}
        return columns | ({"period": np.full(len(z), day)} if period else {})

    return draw
