"""Each flag that a refusal or a check advises is typed in as printed, and gets past the fault."""

import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from evaluation.analysis import checks

_VALUE = r"""(?: (?:'[^']*'|[^\s(,-][^\s,]*?(?=[.,;]?(?:\s|$))))"""
_FLAG = rf"--(?:totals|dose|in-order|m\w+imize|unknown-outcome=-?\d+)|--[a-z-]+{_VALUE}"
ADVICE = re.compile(rf"(?:pass|as in|flag:) ((?:{_FLAG})(?: (?:and )?(?:{_FLAG}))*)")
BLANKS = {"COL": "spread", "SPAN": "9"}
"""What the user knows, where the advice cannot."""

N = 4000
EVERY = np.arange(N)


def groups(frame, by=(), **figures):
    frame = frame.assign(tier=EVERY % 4)
    keys = ["encouragement", "treatment", *by]
    return frame.groupby(keys).outcome.agg(**{"count": "size"} | figures).reset_index()


def yes_no(frame):
    return frame.assign(outcome=frame.outcome > 10.5)


def orders(frame):
    frame = frame.assign(user_id=EVERY)
    extra = frame[frame.treatment == "free"].eval("outcome = outcome - 1")
    return pd.concat([frame, extra])


def sent_again(frame):
    frame = frame.assign(user_id=EVERY, outcome=frame.outcome - 0.6 * (frame.treatment == "pro"))
    again = frame.query("encouragement == 'none' and outcome > 10.7")
    return pd.concat([frame, again.assign(encouragement="mail")])


def upgrades(frame):
    before = frame.assign(user_id=EVERY, treatment=np.where(EVERY % 9, "free", "pro"), outcome=0)
    return pd.concat([before, frame.assign(user_id=EVERY)])


def ramp(frame, column):
    """The mail goes to few users at first, when the outcome is low. `free` is better."""
    kept = (EVERY >= N / 2) | (frame.encouragement == "none") | (EVERY % 8 == 0)
    outcome = frame.outcome - 0.9 * (frame.treatment == "pro") + 3 * (EVERY >= N / 2)
    return frame.assign(outcome=outcome, **column)[kept]


def unsettled(frame, name):
    """`free` takes nine days to convert, and `pro` one."""
    day = EVERY % 14
    is_due = 13 - day >= np.where(frame.treatment == "pro", 1, 9)
    return frame.assign(outcome=(frame.outcome > 10) & is_due, **{name: day})


def few_buyers(frame, whale=0.0):
    buys = EVERY % np.where(frame.treatment == "pro", 23, 79) == 0
    return frame.assign(
        outcome=buys * frame.outcome * np.where(frame.treatment == "pro", 1, 30)
        + whale * (EVERY == 0),
        count=20 - 19 * buys,
    )


def with_labels(frame, labels, blank_under=None):
    frame = frame.replace(dict(zip(("free", "pro"), labels, strict=True)))
    return frame.assign(treatment=frame.treatment.mask(frame.encouragement == blank_under))


def differing(frame):
    """`pro` helps the third of the users whom the mail moves most, and harms the rest."""
    kind = np.where(EVERY % 3 == 0, "app", "web")
    unmoved = (kind == "web") & (EVERY % 4 > 0)
    frame = frame.assign(kind=kind, treatment=frame.treatment.mask(unmoved, "free"))
    gains = (frame.treatment == "pro") * np.where(kind == "app", 3, -3)
    return frame.assign(outcome=np.random.default_rng(0).normal(gains))


def later(frame, name="period"):
    """Users of `pro` more often choose the annual plan, and so do those who spend more."""
    is_annual = frame.outcome + (frame.treatment == "pro") > 11
    return frame.assign(**{name: np.where(is_annual, "annual", "monthly")})


def wears_off(frame):
    gains = (frame.treatment == "pro") * np.where(EVERY < N / 2, 3, -2)
    return frame.assign(outcome=frame.outcome + gains, period=EVERY // 1000)


def by_itself(frame):
    mail = frame.encouragement == "mail"
    took = np.where(mail & (EVERY % 5 == 0), "pro", "free")
    return frame.assign(treatment=took, outcome=frame.outcome + 1.5 * mail > 11.5)


def disagreeing(frame):
    is_called = (frame.encouragement == "mail") & (EVERY % 2 == 0)
    offers = frame.encouragement.mask(is_called, "call")
    outcome = frame.outcome + 0.4 * is_called + 2 * (frame.treatment == "pro")
    is_kept = (frame.encouragement == "mail") | (EVERY % 2 == 0)
    return frame.assign(encouragement=offers, outcome=outcome)[is_kept]


STAMPS = pd.Timestamp("2031-05-12") + pd.to_timedelta(20 * EVERY, "s")

FAULTS = {
    "totals": (lambda f: groups(yes_no(f), outcome="sum", spread="std"), "", "group's total"),
    "revenue": (lambda f: groups(f, outcome="sum", spread="std"), "", "group's total"),
    "means": (lambda f: groups(f, ["tier"], outcome="mean", stddev="std"), "", "group's mean"),
    "sums": (lambda f: groups(f, outcome="sum", spread="std"), "--sd spread", "seem to be totals"),
    "uncounted": (
        lambda f: groups(f, ["tier"], outcome="mean").rename(columns={"count": "users"}),
        "--treatment ''",
        "taken as one user",
    ),
    "count": (lambda f: f.assign(user_id=EVERY, count=EVERY % 3 + 1), "", "fact about one user"),
    "copies": (lambda f: pd.concat([f[:100].assign(id=range(100))] * 40), "", "independent users"),
    "orders": (orders, "--cluster user_id", "rows on average"),
    "two arms": (sent_again, "--cluster user_id", "more than one encouragement"),
    "two arms, added": (sent_again, "--sum-by user_id", "counts one outcome several times"),
    "two arms, unordered": (
        lambda f: sent_again(f.eval("outcome = outcome - 0.35 * (treatment == 'pro')")),
        "--first-by user_id",
        "the order of the rows",
    ),
    "first orders": (orders, "--first-by user_id", "outcomes of their own"),
    "buyers": (
        lambda f: f.assign(user_id=EVERY)[(f.encouragement == "mail") | (EVERY % 3 > 0)],
        "--sum-by user_id",
        "total is zero",
    ),
    "two treatments": (upgrades, "--sum-by user_id", "more than one 'treatment'"),
    "weeks": (lambda f: ramp(f, {"week": EVERY // 1000}), "", "split changes"),
    "places": (lambda f: ramp(f, {"site": EVERY // 2000}), "", "split changes"),
    "times": (lambda f: ramp(f, {"seen_at": STAMPS}), "", "split changes with"),
    "finer times": (lambda f: ramp(f, {"seen_at": STAMPS, "period": 1}), "", "split changes with"),
    "unsettled": (lambda f: unsettled(f, "period"), "", "not had time"),
    "unsettled, by day": (lambda f: unsettled(f, "day"), "", "not had time"),
    "window, by day": (lambda f: f.assign(day=EVERY % 5), "--window 1", "when each user"),
    "window in days": (lambda f: f.assign(period=EVERY % 5), "--window 2d", "how long a period"),
    "window, by date": (
        lambda f: f.assign(batch=EVERY // 2000, date=STAMPS),
        "--window 2h",
        "how long a period",
    ),
    "capped buyers": (few_buyers, "--cap 0.999", "outcomes that are not zero"),
    "capped to nothing": (few_buyers, "--cap 0.99", "every outcome is 0"),
    "whale": (lambda f: f.assign(outcome=f.outcome - 9e4 * (EVERY == 0)), "", "of the variance"),
    "whales in few": (
        lambda f: f.assign(outcome=f.outcome + 2 * (f.treatment == "pro") + 900 * (EVERY < 3))[
            :150
        ],
        "--final",
        "of the variance",
    ),
    "whale among zeros": (lambda f: few_buyers(f, 9e4), "", "of the variance"),
    "kinds of user": (differing, "", "The effect differs"),
    "a tiny segment": (
        lambda f: f.assign(kind=np.where(EVERY < 1, "tv", np.where(EVERY % 2, "web", "app"))),
        "--segment kind",
        "cannot be told apart",
    ),
    "slip": (lambda f: f.assign(treatment=f.treatment.mask(EVERY < 1, "por")), "", "has only 1"),
    "lost users": (
        lambda f: f[(f.encouragement == "mail") | (EVERY % 3 > 0)],
        "--planned mail=1,none=1",
        "not split as",
    ),
    "blank outcomes": (lambda f: f.assign(outcome=f.outcome[f.outcome > 10.5]), "", "were dropped"),
    "order": (lambda f: ramp(f, {}), "", "the order of the rows"),
    "any name": (lambda f: ramp(f, {"v1": EVERY // 2000}), "", "changes with 'v1'"),
    "nearly even": (lambda f: f[(f.encouragement == "mail") | (EVERY % 6 > 0)], "", "nearly even"),
    "later": (later, "", "set after them"),
    "later segment": (lambda f: later(f, "tier"), "--segment tier", "set after them"),
    "wears off": (wears_off, "", "may not last"),
    "harm": (lambda f: f.rename(columns={"outcome": "refunds"}), "--outcome refunds", "a harm"),
    "zeros": (lambda f: f.assign(outcome=f.outcome[EVERY % 3 > 0]), "", "is never zero"),
    "blank control": (
        lambda f: f.assign(encouragement=f.encouragement.replace("none", "call").mask(EVERY < 400)),
        "--treatment ''",
        "are a control group",
    ),
    "code": (lambda f: f.assign(outcome=f.outcome.mask(EVERY < 40, -999)), "", "for unknown"),
    "by itself": (by_itself, "", "acts by itself"),
    "disagree": (disagreeing, "", "disagree about"),
    "blank 0": (lambda f: with_labels(f, (0, 1), "none"), "", "blank 'treatment'"),
    "blank no": (lambda f: with_labels(f, (None, "yes")), "", "blank 'treatment'"),
    "blank free": (lambda f: with_labels(f, ("free", "pro"), "none"), "", "blank 'treatment'"),
    "blank a or b": (lambda f: with_labels(f, "ab", "none"), "", "blank 'treatment'"),
    "blank amount": (
        lambda f: with_labels(f, (None, 3)),
        "--dose --blank-treatment none",
        "must be a number",
    ),
    "amounts": (
        lambda f: f.assign(treatment=(f.treatment == "pro") * 2 + EVERY % 5),
        "",
        "not identified",
    ),
    "many amounts": (
        lambda f: f.assign(treatment=(f.treatment == "pro") + EVERY / N),
        "",
        "distinct labels",
    ),
    "four plans": (
        lambda f: f.assign(treatment=f.treatment + np.where(EVERY % 2, " monthly", " yearly")),
        "",
        "not identified",
    ),
    "none and 0": (
        lambda f: with_labels(f, (0, 1), "none"),
        "--blank-treatment none",
        "identified",
    ),
    "one treatment": (lambda f: f.assign(treatment="free"), "", "nothing to compare"),
    "never together": (lambda f: f.assign(batch=f.encouragement == "mail"), "", "side by side"),
    "a list": (lambda f: f.assign(a=EVERY % 3, b=EVERY % 7), "--covariate a,b", "names several"),
    "a spaced list": (lambda f: f.assign(a=1, b=EVERY % 7), "--strata 'a b'", "names several"),
    "a list of checks": (lambda f: f, "--accept outlier,immature", "names several"),
    "a list of labels": (
        lambda f: f.assign(encouragement=f.encouragement.mask(EVERY < 400, EVERY % 2)),
        "--drop 0,1",
        "names several",
    ),
    "text": (
        lambda f: f.assign(outcome=np.where(f.outcome > 10, "high", "low")),
        "",
        "two values",
    ),
}

EXAMPLES = {
    "split-changes": "weeks",
    "repeated-users": "copies",
    "missing-by-arm": "blank outcomes",
    "planned-split": "lost users",
    "outlier": "whale",
    "rare-label": "slip",
    "count-column": "count",
    "grouped-rows": "uncounted",
    "rows-per-user": "orders",
    "two-arms": "two arms",
    "two-treatments": "two treatments",
    "immature": "unsettled",
    "heavy-cap": "capped buyers",
    "effect-differs": "kinds of user",
    "later-column": "later",
    "blanks": "zeros",
    "direction": "harm",
    "direct-effect": "by itself",
    "arms-disagree": "disagree",
}

REPLACES = {"--first-by": "--sum-by", "--sum-by": "--first-by"}


def run(cpet, path, flags):
    """The verdict or else the exit status, and each refusal or check that stands in the way."""
    status, out, err = cpet("analyze", path, *flags, "--json")
    if status:
        return status, [err], []
    found = json.loads(out)
    holding = [c["message"] for c in found["checks"] if c["message"] in found["reason"]]
    holding += [found["reason"]] if found["verdict"] == "not-identified" else []
    return found["verdict"], holding, [check["name"] for check in found["checks"]]


def followed(flags, advice):
    """The flags with the `advice` added, in place of any earlier value."""
    words = [BLANKS.get(word, word) for word in shlex.split(advice) if word != "and"]
    given = {*words, *(REPLACES.get(word) for word in words)}
    kept = [pair for pair in re.split(r" (?=--)", flags) if pair.partition(" ")[0] not in given]
    return [*shlex.split(" ".join(kept)), *words]


@pytest.mark.parametrize("name", FAULTS)
def test_advice_gets_past_the_fault(name, experiment, cpet, tmp_path):
    make, flags, marker = FAULTS[name]
    make(experiment(N)).to_csv(tmp_path / "log.csv", index=False)
    _, faults, failed = run(cpet, tmp_path / "log.csv", shlex.split(flags))
    assert {check for check, example in EXAMPLES.items() if example == name} <= set(failed)
    message = next(fault for fault in faults if marker in fault)
    pieces = ADVICE.findall(message.replace(" or --", ", or pass --"))
    assert pieces, message
    verdicts = []
    for advice in pieces:
        verdict, faults, _ = run(cpet, tmp_path / "log.csv", followed(flags, advice))
        assert not any(marker in fault for fault in faults), advice
        verdicts.append(verdict)
    # One fault may hide another, but no advice leads to a dead end.
    assert set(verdicts) - {2, "check-data"}, verdicts


def test_every_check_has_a_fault_here():
    assert set(EXAMPLES) == set(checks.NAMES)
    assert set(EXAMPLES.values()) <= set(FAULTS)
