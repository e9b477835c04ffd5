"""`plan`: the users and days that an experiment will need."""

from __future__ import annotations

import datetime
import math
from typing import Any

import numpy as np

from agents.inference.rare_users import RAREST
from cpet_gym.files.messages import shown
from cpet_gym.support import checks
from cpet_gym.support.arrays import Floats
from cpet_gym.support.errors import InputError, unknown_name
from evaluation.analysis.loading import FLAG_NAMES
from evaluation.analysis.settings import Settings
from evaluation.planning import world
from evaluation.planning.outlook import Worth
from evaluation.planning.result import Plan
from evaluation.planning.simulation import MOST_USERS, Simulation, Trials

LONGEST_DAYS = 365
"""An experiment whose median passes this, or its horizon, is not worth running."""

HIGH_PRICE = 10
HOPELESS_PRICE = 100
"""Weak uptake is to blame when it multiplies the users by the first. The second is too weak even
where no traffic or horizon was given."""

_POINTS = 60


def plan(
    env: Any = None,
    *,
    effect: float | None = None,
    delta: float = 0.1,
    per_day: int | None = None,
    uptake: Any = None,
    rate: float | None = None,
    sd: Any = None,
    minimize: bool = False,
    horizon: int | None = None,
    min_share: float | None = None,
    rarest: float = RAREST,
    start: datetime.date | str | None = None,
    trials: int = 200,
    seed: int = 0,
    costs: Any = None,
    **columns: Any,
) -> Plan:
    """Simulate an experiment that `analyze` steers, and one with an even split.

    Args:
        env: A pilot log, or an environment as `evaluate` takes it. Leave it out to give `uptake`.
        effect: The smallest difference that matters, in the outcome's units. The best treatment is
            put this far ahead of every other. By default, an environment keeps its own gaps.
        delta: The accepted chance of a wrong winner.
        per_day: New users each day. The log is then looked at daily, and the plan gives days.
        uptake: A guess at the share who take the treatment under each encouragement, as in
            `{"mail": 0.6, "none": 0.2}`. For more treatments, give each a mapping of shares.
        rate, sd: With `uptake`, the usual rate of a yes/no outcome, or else its standard deviation.
            With a pilot log, `sd` is a column, as for `analyze`.
        minimize, horizon, min_share, rarest: As they will be given to `analyze`.
        start: The first day, as a date or as in `"2030-01-31"`. By default, days are only counted.
        trials: Simulated trials of each kind.
        seed: The root of all randomness.
        costs: What each encouragement costs for one user, as in `"mail=0.5,none=0"`. Steering then
            spends the least money, and the plan gives a budget.
        columns: For a pilot log, the arguments of `analyze` that describe a log, such as `outcome`,
            `period`, `covariate`, `sum_by` and `dose`.

    >>> found = plan(uptake={"mail": 0.6, "none": 0.2}, rate=0.1, effect=0.04, trials=10)
    >>> found.verdict, 5_000 < found.steered["users"]["median"] < 20_000
    ('feasible', True)
    """
    for name in columns.keys() - FLAG_NAMES:
        raise unknown_name("plan argument", name, [*(plan.__kwdefaults__ or ()), *FLAG_NAMES])
    settings = Settings(minimize, delta, rarest=rarest, horizon=horizon, min_share=min_share)
    effect = None if effect is None else checks.number("effect", effect, 0, 1e30, strict=True)
    per_day = None if per_day is None else checks.integer("per_day", per_day, 1, MOST_USERS)
    trials, seed = checks.integer("trials", trials, 10, 10**6), checks.integer("seed", seed)
    first_day = _date(start, per_day)
    if (env is None) == (uptake is None):
        raise InputError(
            "plan needs a pilot log or an environment, or else a guess such as "
            "--uptake 'mail=0.6,none=0.2'; not both"
        )
    if effect is None and (env is None or world.is_log(env)):
        raise InputError("give the effect: the smallest difference in the outcome that matters")
    if env is None:
        if columns:
            raise InputError(f"{next(iter(columns))} is for a pilot log, and there is none")
        assert effect is not None
        found = world.World(world.from_guess(uptake, settings.sign * effect, rate, sd))
        instance = found.instance
    else:
        if isinstance(sd, str) and world.is_log(env):
            columns["sd"], sd = sd, None
        if rate is not None or sd is not None:
            raise InputError(
                "rate and sd go with uptake. A log or an environment has its own noise"
            )
        found = world.world_of(env, columns)
        instance = found.instance
        if effect is not None:
            instance = world.with_effect(instance, found.scale * effect, settings.sign)
    ranked = np.sort(settings.sign * instance.values)
    gap = float(ranked[-1] - ranked[-2])
    if not gap > 1e-12 * np.abs(ranked).max():
        raise InputError("the best treatments tie, so no verdict would come. Give a larger effect")

    settings = settings.with_costs(costs, instance.instrument_labels)
    simulation = Simulation(instance, settings, per_day or 1)
    first, price = simulation.first_shares(), simulation.price()
    runs = {}
    for name, shares in ("steered", first), ("even", simulation.even):
        runs[name] = simulation.trials(seed, trials, shares, steered=name == "steered")
    steered, even = (_summary(run, per_day, costs is not None) for run in runs.values())
    return Plan(
        verdict=_worth(steered, price, per_day is not None or horizon is not None),
        effect=gap if effect is None else effect,
        steered=steered,
        even=even,
        first_split=dict(zip(instance.instrument_labels, first.tolist(), strict=True)),
        curve=_curve({name: run.users for name, run in runs.items()}, settings, per_day, first_day),
        price=price,
        notes=found.notes,
        delta=settings.delta,
        per_day=per_day,
        horizon=settings.horizon,
        trials=trials,
        checks=found.checks,
        spare_arm=simulation.spare_arm() if found.has_uptake and instance.one_hot else None,
        costs=None if settings.costs is None else dict(settings.costs),
        inputs=found.files,
    )


def _date(start: Any, per_day: int | None) -> datetime.date | None:
    if start is None:
        return None
    if per_day is None:
        raise InputError("start needs per_day, to turn users into dates")
    try:
        return datetime.date.fromisoformat(str(start)[:10])
    except ValueError:
        raise InputError(f"start must be a date such as 2030-01-31, not {shown(start)}") from None


def _summary(trials: Trials, per_day: int | None, has_costs: bool) -> dict[str, Any]:
    def ends(values: Floats, kind: type) -> dict[str, Any]:
        found = np.quantile(values, [0.5, 0.9], method="inverted_cdf").tolist()
        pairs = zip(("median", "p90"), found, strict=True)
        return {key: kind(value) if value < math.inf else None for key, value in pairs}

    users, right = trials.users, trials.right
    needed = ends(users, int)
    return {
        "users": needed,
        "days": per_day and {key: n and math.ceil(n / per_day) for key, n in needed.items()},
        "decided": float(np.mean(users < math.inf)),
        "wrong": float(np.mean((users < math.inf) & ~right)),
        "cost": ends(trials.costs, float) if has_costs else None,
    }


def _worth(steered: dict[str, Any], price: float, limited: bool) -> Worth:
    days = steered["days"] and steered["days"]["median"]
    if steered["users"]["median"] is None or (days or 0) > LONGEST_DAYS:
        return "too-weak" if price >= HIGH_PRICE else "too-slow"
    return "too-weak" if price > HOPELESS_PRICE and not limited else "feasible"


def _curve(
    runs: dict[str, Floats], settings: Settings, per_day: int | None, start: datetime.date | None
) -> list[dict[str, Any]]:
    """The chance of a verdict by each day, or by some of them, until nearly all have come."""
    last = max(float(np.quantile(users, 0.97, method="inverted_cdf")) for users in runs.values())
    last, day = min(last, settings.horizon or MOST_USERS), per_day or 1
    step = math.ceil(last / day / _POINTS)
    if step > 1:
        unit = 7 if per_day and step < 70 and step > 3 else 10 ** math.floor(math.log10(step))
        step = math.ceil(step / unit) * unit
    points = []
    for days in range(step, math.ceil(last / day) + step, step):
        days = min(days, math.ceil((settings.horizon or MOST_USERS) / day))
        users = min(days * day, settings.horizon or MOST_USERS)
        dated = start is not None and days <= (datetime.date.max - start).days
        points.append(
            {
                "users": users,
                "day": per_day and days,
                "date": str(start + datetime.timedelta(days - 1)) if start and dated else None,
                **{name: float(np.mean(needed <= users)) for name, needed in runs.items()},
            }
        )
    return points
