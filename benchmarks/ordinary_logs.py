"""Made-up logs of ordinary experiments: sound ones, and ones in which `pro` wrongly seems to win.

A kind is a function of a random generator. It draws the log's size, its columns' names,
its spare columns and the order of its rows afresh. The tests and `ordinary.py` share these.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

START = pd.Timestamp("2031-05-12")

NAMES = {
    "time": ["Woche", "semaine_test", "tydzien", "週", "iteration", "sprint", "v3"],
    "place": ["geo", "Bundesland", "sucursal", "都道府県", "dma", "bucket", "v4"],
    "user": ["kunden_nr", "acct", "matricula", "顧客番号", "ref", "k", "v5"],
    "group": ["unit", "filiale", "aldea", "pod", "team", "v6"],
    "kind": ["payment_method", "Zahlungsart", "last_device", "tipo", "order_channel", "v7"],
    "later": ["support_tier", "Nutzung", "nivel", "engagement", "v8"],
    "harm": ["churned", "is_cancelled", "Kündigung", "résiliation", "unsubscribed", "baja", "解約"],
}


class Ordinary(NamedTuple):
    """A log, the flags that a user would give at first, and those that settle its check, if any."""

    table: pd.DataFrame
    flags: dict
    right: dict


class Kind(NamedTuple):
    """A kind's title, and the checks that may name its cause."""

    title: str
    checks: tuple[str, ...]


def name(rng, kind):
    return str(rng.choice(NAMES[kind]))


def size_of(rng, least=3000):
    return int(least * 10 ** rng.uniform(0, 0.8))


def users(rng, mail, effect=-0.3, level=0.0, moved=1.5):
    """Users of whom the keen choose `pro`, and spend more. In half of logs, it needs the mail."""
    keen = rng.normal(size=len(mail))
    pro = (keen + moved * mail > 0.8) & (mail | (rng.random() < 0.5))
    return pd.DataFrame(
        {
            "encouragement": np.where(mail, "mail", "none"),
            "treatment": np.where(pro, "pro", "free"),
            "outcome": (20 + level + effect * pro + keen + rng.normal(0, 4, len(mail))).round(2),
        }
    )


def coin(rng, size, share=0.5):
    return rng.random(size) < share


def spare_columns(rng, table):
    """Twenty columns that bias nothing: facts about the user, ids, dates and later outcomes."""
    size, outcome = len(table), table.outcome.fillna(0).to_numpy()
    took = (table.treatment != "free").to_numpy()
    offered = (table.encouragement != "none").to_numpy()
    score = (outcome - outcome.mean()) / outcome.std()

    last_seen = str(rng.choice(["last_seen", "letzter_Besuch", "d2"]))

    def dates(days, form="%Y-%m-%d"):
        return (START + pd.to_timedelta(np.floor(days * 1440), "min")).strftime(form)

    return {
        "country": lambda: rng.choice(["DE", "FR", "US", "JP"], size, p=[0.5, 0.3, 0.15, 0.05]),
        "navegador": lambda: rng.geometric(0.3, size),
        "Alter": lambda: rng.integers(18, 80, size),
        "tenure": lambda: rng.gamma(2, size=size).round(3),
        "postcode": lambda: rng.integers(10_000, 10_000 + size // 4, size),
        "row_key": lambda: rng.permutation(size) + 10**6,
        "session": lambda: [f"{key:x}" for key in rng.integers(2**62, size=size)],
        "household_id": lambda: rng.integers(size, size=size),
        "opened_on": lambda: dates(-rng.uniform(0, 900, size)),
        "Bestellungen": lambda: rng.poisson(np.exp(0.5 * took + 0.3 * score.clip(-3, 3))),
        "minutes": lambda: (30 + 8 * took + 5 * score + rng.normal(0, 9, size)).round(1),
        "next_month": lambda: (outcome + rng.normal(0, outcome.std(), size)).round(2),
        "above": lambda: outcome > np.median(outcome),
        "tickets": lambda: rng.poisson(0.3 + 0.3 * took),
        "clicked": lambda: offered & coin(rng, size, 0.2 + 0.5 * took),
        "mails_received": lambda: rng.poisson(2 + offered),
        "coupon": lambda: np.where(offered, rng.choice(["A10", "B10", "C10"], size), None),
        "factura": lambda: np.where(took, rng.permutation(size) + 5000, np.nan),
        "upgraded_at": lambda: np.where(took, dates(rng.uniform(0, 30, size)), None),
        last_seen: lambda: dates(
            20 + 3 * took + 2 * score.clip(-3, 3) + rng.uniform(0, 20, size), "%Y-%m-%d %H:%M"
        ),
    }


def dressed(rng, table, spares=None, keep_order=False):
    """The table with some spare columns, and with its rows in some order."""
    makers = spare_columns(rng, table := table.reset_index(drop=True))
    for spare in rng.permutation([*makers])[: rng.integers(7) if spares is None else spares]:
        table[str(spare)] = makers[spare]()
    if keep_order:
        return table
    table = table.sample(frac=1, random_state=rng)
    keys = [[], [], ["encouragement"], ["treatment"], ["outcome"], [table.columns[-1]]]
    by = keys[rng.integers(len(keys))]
    return table.sort_values(by, kind="stable") if by else table


def sound(rng):
    """Two or three arms, split evenly or as planned. The lead is 0 to 8 standard errors."""
    size = int(10 ** rng.uniform(3, 4.5))
    shares = np.ones(rng.integers(2, 4))
    if is_planned := rng.random() < 0.5:
        shares = rng.integers(1, 6, len(shares))
    arms = np.array(["none", "mail", "call"])[: len(shares)]
    offer, keen = rng.choice(len(shares), size, p=shares / shares.sum()), rng.normal(size=size)
    pushes = np.array([0, rng.uniform(0.8, 3), rng.uniform(0.8, 3)])
    pro = (keen + pushes[offer] > 0.8) & ((offer > 0) | (rng.random() < 0.5))
    lead, bias = rng.uniform(-8, 8) * 4 / np.sqrt(size), rng.uniform(-0.6, 0.6)
    latent = lead * pro + bias * keen + rng.normal(size=size)
    outcomes = [(20 + 4 * latent).round(2), 1 * (latent > rng.uniform(0.3, 1.3))]
    outcomes.append((outcomes[1] * rng.lognormal(3, 0.7, size)).round(2))
    table = pd.DataFrame({"encouragement": arms[offer], "treatment": np.where(pro, "pro", "free")})
    table["outcome"] = outcomes[rng.integers(3)]
    table[str(rng.choice(["period", "Woche", "day"]))] = np.sort(rng.integers(1, 9, size))
    table["spend_before"] = (latent - lead * pro + rng.normal(size=size)).round(3)
    table = dressed(rng, table, spares=10, keep_order=rng.random() < 0.3)
    flags = (
        {"planned": dict(zip(arms.tolist(), shares.tolist(), strict=True))} if is_planned else {}
    )
    if rng.random() < 0.4:
        flags["covariate"] = "spend_before"
    if "country" in table and rng.random() < 0.2:
        flags["segment"] = "country"
    return Ordinary(table, flags, {})


def _less_low_spenders(rng, share):
    table = users(rng, coin(rng, size_of(rng, 4000), share))
    lowest = table.outcome < table.outcome.quantile(rng.uniform(0.1, 0.2))
    is_lost = lowest & (table.encouragement == "mail")
    return table, is_lost


def lost_users(rng):
    """The mailed arm lost all or most of its lowest spenders."""
    table, is_lost = _less_low_spenders(rng, 0.5)
    is_lost &= coin(rng, len(table), rng.choice([0.9, 1]))
    table["period"] = rng.integers(4, size=len(table))
    return Ordinary(dressed(rng, table[~is_lost]), {}, {"planned": "mail=1,none=1"})


def lost_from_uneven(rng):
    """The same where the split was never meant to be even."""
    table, is_lost = _less_low_spenders(rng, 0.3)
    return Ordinary(dressed(rng, table[~is_lost]), {}, {"planned": "mail=3,none=7"})


def _ramp(rng, first=None):
    """The split rose at some time, as the level did. Also, who came after that."""
    size = size_of(rng)
    late = np.arange(size) > size * rng.uniform(0.35, 0.65)
    shares = np.where(late, 0.5, rng.uniform(0.05, 0.2) if first is None else first)
    return users(rng, coin(rng, size, shares), level=rng.uniform(2.5, 5) * late), late


def row_order(rng):
    table = dressed(rng, _ramp(rng)[0], keep_order=True)
    return Ordinary(table[:: rng.choice([1, -1])], {}, {"in_order": True})


def before_launch(rng):
    """The log starts before any mail was sent."""
    return Ordinary(dressed(rng, _ramp(rng, 0)[0], keep_order=True), {}, {"in_order": True})


def odd_period(rng):
    (table, late), column = _ramp(rng), name(rng, "time")
    table[column] = np.where(late, *[(12, 11), ("KW12", "KW11"), ("b", "a")][rng.integers(3)])
    return Ordinary(dressed(rng, table), {}, {"period": column})


def odd_stratum(rng):
    size, column, places = size_of(rng), name(rng, "place"), rng.integers(2, 9)
    place = rng.integers(places, size=size)
    rich = place % 2 == 0
    table = users(rng, coin(rng, size, np.where(rich, 0.5, 0.1)), level=3 * rich)
    table[column] = np.array([*"nsewabcd"])[place]
    return Ordinary(dressed(rng, table), {}, {"strata": column})


def split_by_score(rng):
    """Users with a high score were mailed more often."""
    score = rng.normal(size=size_of(rng))
    table = users(rng, coin(rng, len(score), np.where(score > 0, 0.5, 0.1)), level=2 * score)
    table["propension"] = score.round(5)
    return Ordinary(dressed(rng, table), {}, {"period": "propension"})


def _lucky_groups(rng, groups, rows, spread):
    """Groups that were assigned whole. By chance, the mailed ones are a little better."""
    mailed, levels = rng.permutation(groups) % 2 == 0, rng.normal(0, spread, groups)
    levels += mailed * (2 * spread / np.sqrt(groups) * 1.5 - levels[mailed].mean())
    levels -= ~mailed * levels[~mailed].mean()
    group = np.arange(groups).repeat(rng.poisson(rows, groups) + 1)
    return users(rng, mailed[group], effect=-0.05, level=levels[group]), group


def _as_ids(rng, numbers):
    numbers = rng.permutation(numbers.max() + 1)[numbers] + rng.choice([4000, 1_700_000_000])
    return numbers if rng.random() < 0.5 else np.char.add("K-", numbers.astype(str))


def odd_id(rng):
    (table, user), column = _lucky_groups(rng, rng.integers(100, 600), 20, 6), name(rng, "user")
    table[column] = _as_ids(rng, user)
    return Ordinary(dressed(rng, table), {}, {"cluster": column})


def whole_groups(rng):
    (table, group), column = _lucky_groups(rng, rng.integers(10, 60), 150, 4), name(rng, "group")
    table[column] = _as_ids(rng, group)
    return Ordinary(dressed(rng, table), {}, {"cluster": column})


def switchback(rng):
    """Whole days were assigned in turn."""
    table, day = _lucky_groups(rng, rng.integers(14, 43), 200, 3)
    table["dag"] = (START + pd.to_timedelta(day, "D")).strftime("%d.%m.%Y")
    return Ordinary(dressed(rng, table), {}, {"cluster": "dag"})


def exported_twice(rng):
    """Each user is there several times, with no id. The lead is 2 standard errors of one copy."""
    table = users(rng, coin(rng, size := size_of(rng, 1000)))
    means = table.groupby("encouragement").outcome.transform("mean")
    table["outcome"] += 20 - means + 2 * 8.2 / np.sqrt(size) * (table.encouragement == "mail")
    copies = pd.concat([dressed(rng, table.round(2), spares=0)] * rng.integers(3, 6))
    return Ordinary(copies, {}, {})


def odd_orders(rng):
    """A row for each order. `pro` has larger orders, but far fewer of them."""
    table, column = users(rng, coin(rng, size_of(rng, 2000)), effect=4), name(rng, "user")
    table[column] = _as_ids(rng, np.arange(len(table)))
    rows = table.loc[
        table.index.repeat(1 + rng.poisson(np.where(table.treatment == "pro", 0.5, 2)))
    ]
    rows = rows.assign(outcome=(rows.outcome + rng.normal(0, 3, len(rows))).round(2))
    return Ordinary(dressed(rng, rows), {}, {"sum_by": column})


def odd_resend(rng):
    """The best customers of the control group got the mail later on, in a second row."""
    table, column = users(rng, coin(rng, size_of(rng))), name(rng, "user")
    table = dressed(rng, table, keep_order=True)
    table[column], table["period"] = _as_ids(rng, np.arange(len(table))), 1
    best = table[(table.outcome > table.outcome.quantile(0.75)) & (table.encouragement == "none")]
    again = best.assign(encouragement="mail", treatment="pro")
    return Ordinary(pd.concat([table, again]), {}, {"first_by": column, "accept": "two-arms"})


def odd_segment(rng):
    """`max` beats `pro` for every user. But those who gain most are steered to `pro`."""
    size, column = size_of(rng, 6000), name(rng, "kind")
    offer, keen = rng.integers(3, size=size), coin(rng, size)
    takes = coin(rng, size, np.where(keen == (offer == 1), 0.8, 0.1)) & (offer > 0)
    plan = np.where(takes, offer, 0)
    outcome = (plan > 0) * np.where(keen, 8, 2) + (plan == 2) + rng.normal(0, 3, size)
    table = pd.DataFrame({"encouragement": np.array(["none", "mail", "call"])[offer]})
    table["treatment"], table["outcome"] = np.array(["free", "pro", "max"])[plan], outcome.round(1)
    table[column] = np.where(keen, "card", "invoice")
    return Ordinary(dressed(rng, table), {}, {"segment": column})


def harm(rng):
    """The outcome is a harm, and `pro` has more of it."""
    table, column = users(rng, coin(rng, size_of(rng)), effect=3), name(rng, "harm")
    table = dressed(rng, table.assign(outcome=1 * (table.outcome > 23)))
    table = table.rename(columns={"outcome": column})
    return Ordinary(table, {"outcome": column}, {"minimize": True})


def _with_later(rng, share=0.5):
    """A number that `pro` lowers, and that is higher for those who spend more."""
    table = users(rng, coin(rng, size_of(rng), share))
    usual = (table.outcome - 20) / 4 + rng.normal(0, 0.7, len(table))
    return table, usual - 1.5 * (table.treatment == "pro")


def later_period(rng):
    """A column named `period` is a choice of billing."""
    table, later = _with_later(rng)
    table["period"] = np.where(later > 0, *[("annual", "monthly"), (12, 1)][rng.integers(2)])
    return Ordinary(dressed(rng, table), {}, {"period": ""})


def later_covariate(rng):
    (table, later), column = _with_later(rng, rng.choice([0.3, 0.5])), name(rng, "later")
    table[column] = later.round(2)
    return Ordinary(dressed(rng, table, spares=0), {"covariate": column}, {"covariate": None})


def _later_kind(rng, role):
    (table, later), column = _with_later(rng), name(rng, "later")
    table[column] = np.where(later > 0, "high", "low")
    return Ordinary(dressed(rng, table), {role: column}, {role: None})


def later_segment(rng):
    return _later_kind(rng, "segment")


def later_stratum(rng):
    return _later_kind(rng, "strata")


def blank_revenue(rng):
    """Blanks bought nothing. On `pro`, slightly fewer users buy, and each spends more."""
    table = users(rng, coin(rng, size_of(rng, 6000)), effect=3)
    rate = rng.uniform(0.08, 0.5)
    buys = coin(rng, len(table), rate * np.where(table.treatment == "pro", 0.85, 1))
    table["outcome"] = table.outcome.where(buys).clip(1)
    return Ordinary(dressed(rng, table), {}, {"blank_outcome": 0})


def _wearing_off(rng):
    size, periods = size_of(rng, 5000), rng.integers(4, 13)
    period = np.sort(rng.integers(periods, size=size))
    effect = np.interp(period / (periods - 1), [0, 0.35, 0.6, 1], [10, 3, -2.5, -2.5])
    return users(rng, coin(rng, size), effect), period + 1, periods


def novelty(rng):
    """`pro` helps at first, and then harms."""
    table, period, periods = _wearing_off(rng)
    table[column := str(rng.choice(["period", name(rng, "time")]))] = period
    return Ordinary(dressed(rng, table), {}, {"period": column, "since": int(0.7 * periods) + 1})


def novelty_in_order(rng):
    """The same, where only the order of the rows tells the time."""
    table = dressed(rng, _wearing_off(rng)[0], keep_order=True)
    return Ordinary(table, {}, {})


def _acts_by_itself(rng):
    """The mail moves a tenth of users to `pro`, which does nothing. Itself, it does a lot."""
    mail = coin(rng, size_of(rng, 4000))
    table = users(rng, mail, level=rng.uniform(2, 3) * mail)
    return table.assign(treatment=np.where(mail & coin(rng, len(mail), 0.1), "pro", "free"))


def impossible_effect(rng):
    table = _acts_by_itself(rng)
    table["outcome"] = 1 * (table.outcome > rng.uniform(19, 23))
    return Ordinary(dressed(rng, table), {}, {"treatment": ""})


def impossible_amount(rng):
    """The same with an outcome of many values, and a mail that does still more."""
    table = _acts_by_itself(rng)
    table["outcome"] += 1.5 * (table.encouragement == "mail")
    return Ordinary(dressed(rng, table), {}, {"treatment": ""})


def arms_disagree(rng):
    """Two offers act by themselves, and out of proportion to their uptake."""
    size = size_of(rng, 6000)
    offer = rng.integers(3, size=size)
    pro = coin(rng, size, np.array([0, 0.5, 0.7])[offer])
    table = pd.DataFrame({"encouragement": np.array(["none", "mail", "call"])[offer]})
    table["treatment"] = np.where(pro, "pro", "free")
    table["outcome"] = (20 + np.array([0, 1.3, 3])[offer] + rng.normal(0, 4, size)).round(1)
    return Ordinary(dressed(rng, table), {}, {"treatment": ""})


def advised_cap(rng):
    """`free` earns more through a few large buyers, whom the advised cap removes."""
    table = users(rng, coin(rng, size := size_of(rng)), effect=2)
    large = rng.choice(np.flatnonzero(table.encouragement == "none"), size // 400, replace=False)
    table.loc[large, ["treatment", "outcome"]] = "free", 0.0
    table.loc[large, "outcome"] = rng.uniform(500, 900, len(large)).round()
    return Ordinary(dressed(rng, table), {"cap": 0.99}, {"cap": None, "accept": "outlier"})


def null_control(rng):
    """The control's label is blank. Both offers harm, and the one named `pro` harms least."""
    size = size_of(rng)
    offer = rng.choice(3, size, p=[[1 / 3] * 3, [0.1, 0.45, 0.45]][rng.integers(2)])
    blank = [None, "", "NA", "null"][rng.integers(4)]
    table = pd.DataFrame({"encouragement": np.array([blank, "pro", "call"])[offer]})
    table["outcome"] = (20 - 1.8 * offer + rng.normal(0, 4, size)).round(1)
    return Ordinary(table, {}, {"blank_encouragement": "none"})


def unknown_code(rng):
    """A number stands for unknown, and more often where no mail was sent."""
    table, code = users(rng, coin(rng, size_of(rng))), int(rng.choice([-999, -99, -9999]))
    is_unknown = coin(rng, len(table), np.where(table.encouragement == "mail", 0.02, 0.07))
    table["outcome"] = table.outcome.mask(is_unknown, code)
    return Ordinary(dressed(rng, table), {}, {"unknown_outcome": code, "accept": "missing-by-arm"})


def dropped_treatment(rng):
    """The mail leads the lowest spenders to a trial, which the analyst leaves out."""
    table = users(rng, coin(rng, size_of(rng), rng.choice([0.3, 0.5])))
    is_low = table.outcome + rng.normal(0, 3, len(table)) < 17
    table.loc[is_low & (table.encouragement == "mail"), "treatment"] = "trial"
    return Ordinary(dressed(rng, table), {"drop": "trial"}, {"drop": None, "treatment": ""})


KINDS = {
    lost_users: Kind("Lost users", ("planned-split",)),
    lost_from_uneven: Kind("The same, from an uneven split", ("planned-split",)),
    row_order: Kind("A ramp that only the rows' order shows", ("split-changes",)),
    before_launch: Kind("Rows from before the launch", ("split-changes",)),
    odd_period: Kind("A ramp along a column of any name", ("split-changes",)),
    odd_stratum: Kind("Strata of any name", ("split-changes",)),
    split_by_score: Kind("A split that follows a score", ("split-changes",)),
    odd_id: Kind("Repeated users, with an id of any name", ("repeated-users",)),
    whole_groups: Kind("Groups that were assigned whole", ("repeated-users",)),
    switchback: Kind("Days that were assigned whole", ("repeated-users",)),
    exported_twice: Kind("Copied rows, with no id", ("repeated-users",)),
    odd_orders: Kind("Orders, with an id of any name", ("rows-per-user",)),
    odd_resend: Kind("A second encouragement, with an id of any name", ("two-arms",)),
    odd_segment: Kind("Effects that differ along a column of any name", ("effect-differs",)),
    novelty: Kind("An effect that wears off", ("effect-differs",)),
    novelty_in_order: Kind("The same, with no column of times", ("effect-differs",)),
    harm: Kind("An outcome that is a harm", ("direction",)),
    later_period: Kind("A later column named `period`", ("later-column",)),
    later_covariate: Kind("A later column as a covariate", ("later-column",)),
    later_segment: Kind("A later column as the segment", ("later-column",)),
    later_stratum: Kind("A later column as a stratum", ("later-column",)),
    blank_revenue: Kind("Blanks that are zeros", ("blanks", "missing-by-arm")),
    null_control: Kind("A control group with a blank label", ("blanks",)),
    unknown_code: Kind("A number that stands for unknown", ("outlier",)),
    dropped_treatment: Kind("A usual treatment that is left out", ("missing-by-arm",)),
    impossible_effect: Kind(
        "An offer that acts by itself, on a yes/no outcome", ("direct-effect",)
    ),
    impossible_amount: Kind("The same, on an amount", ("direct-effect",)),
    arms_disagree: Kind("Offers that disagree", ("arms-disagree",)),
    advised_cap: Kind("A cap that removes the real buyers", ("heavy-cap",)),
}
