"""Wrong winners from logs as they are exported, false holds, the spare arm, and speed.

python benchmarks/exports.py [PART ...] [--release CHECKOUT]

The parts are kinds, clean, assumptions and speed. `speed` compares with a checkout of an earlier
release, and needs an idle machine.
"""

import argparse
import itertools
import json
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from exported_logs import DAY, KINDS, START, users, written
from measure import in_checkout, report
from pyarrow import csv

from cpet_gym import InputError
from evaluation import analyze
from evaluation.scores.statistics import rate_interval

LOGS = 300
CLEAN_LOGS = 600
WORLDS = 300
ROOT_SEED = 2033


def rngs(name, count):
    return (np.random.default_rng([ROOT_SEED, seed, *name.encode()]) for seed in range(count))


def outcome_of(table, flags):
    """The winner, or else what came in its place."""
    try:
        found = analyze(table, **flags)
    except InputError:
        return "refused"
    return found.leader if found.verdict == "winner" else found.verdict


def kinds():
    print("| Kind | Wrong winners | Held or refused | With the right flags: wrong | held |")
    wrong = 0
    for kind in KINDS:
        first, settled = Counter(), Counter()
        for table, flags, right, _ in map(kind, rngs(kind.__name__, LOGS)):
            first[outcome_of(table, flags)] += 1
            settled[outcome_of(table, flags | right)] += 1
        cells = [f"{n['pro']} | {n['check-data'] + n['refused']}" for n in (first, settled)]
        print(f"| {kind.__name__} |", " | ".join(cells), "|", flush=True)
        wrong += first["pro"] + settled["pro"]
    report(f"wrong winners in {2 * LOGS * len(KINDS):,} analyses", wrong, at_most=0)


LEVELS = {
    "steady": lambda rng, t: np.ones(len(t)),
    "each day its own level": lambda rng, t: rng.lognormal(0, 0.15, 14)[(t * 14).astype(int)],
    "a weekly cycle": lambda rng, t: 1 + 0.3 * ((t * 14 + rng.integers(7)) % 7 < 2),
    "rising by a third": lambda rng, t: 1 + t / 3,
    "falling by a quarter": lambda rng, t: 1 - t / 4,
}


def clean_log(rng, level):
    """A sound log over 14 days. Its lead is 0 to 8 standard errors, so that verdicts are close."""
    size = int(10 ** rng.uniform(3, 4.5))
    table, pro, keen = users(rng, size, rng.uniform(0.3, 0.7))
    seconds = np.sort(rng.uniform(0, 14 * DAY, size))
    scale, lead = level(rng, seconds / (14 * DAY)), rng.uniform(0, 8) * 3.8 / np.sqrt(size)
    outcome = rng.choice(["normal", "conversion", "revenue"])
    if outcome == "normal":
        table["outcome"] = 10 * scale + lead * pro + keen
    else:
        rate = rng.uniform(0.05, 0.3)
        buys = rng.random(size) < rate * scale + lead * np.sqrt(rate * (1 - rate)) * pro
        table["outcome"] = buys * (rng.lognormal(3, 0.7, size) if outcome == "revenue" else 1)
    table["user_id"], table["region"] = rng.permutation(size), rng.geometric(0.3, size)
    table["period"], flags = (seconds // DAY).astype(int), {}

    shape = rng.choice(["users", "times", "visits", "counted", "capped"])
    if shape == "times":
        table["joined_at"] = written(rng, seconds)
        flags = {"period": "joined_at"} if rng.random() < 0.5 else {}
    if shape == "visits":
        table = table.loc[table.index.repeat(rng.geometric(0.5, size))]
        flags = {"cluster": "user_id"}
    if shape == "counted":
        table = table.drop(columns="user_id").round().value_counts().reset_index()
    if shape == "capped" and outcome != "conversion":
        flags = {"cap": 0.995}
    return table, flags


def clean():
    total = 0
    for name, level in LEVELS.items():
        logs = (clean_log(rng, level) for rng in rngs(name, CLEAN_LOGS))
        held = sum(outcome_of(*log) in ("check-data", "refused") for log in logs)
        upper = rate_interval(held, CLEAN_LOGS, 0.95)[1]
        print(f"{name}: {held / CLEAN_LOGS:.1%} held (at most {upper:.1%})", flush=True)
        total += held
    logs = CLEAN_LOGS * len(LEVELS)
    report("the share of all clean logs that is held", total / logs, at_most=0.02)
    report("its upper bound", rate_interval(total, logs, 0.95)[1])


def suits_them(rng, with_spare):
    """Three plans, whose effects differ between users. Each takes the one that suits them."""
    size, arms = 30_000, ["try_a", "try_b", "try_c", "none"][: 3 + with_spare]
    means, spreads = rng.normal(0, 0.2, 3), rng.uniform(0.2, 2, 3)
    appeal, pushes = rng.normal(0, 0.7, 3), np.diag([*rng.uniform(0.5, 2, 3), 0])[:, :3]
    gains = means + spreads * rng.normal(size=(size, 3))
    offer = rng.integers(len(arms), size=size)
    plan = (gains + appeal + pushes[offer] + rng.gumbel(size=(size, 3))).argmax(axis=1)
    outcome = gains[np.arange(size), plan] + rng.normal(size=size)
    return np.array(arms)[offer], plan, outcome, means.argmax()


def coupon_costs(rng, with_spare):
    """Two plans, and a coupon for each. One coupon itself costs 5% of the revenue."""
    size, arms = 30_000, ["coupon_a", "coupon_b", "none"][: 2 + with_spare]
    lead = rng.normal(0, 1.5)
    offer, keen = rng.integers(len(arms), size=size), rng.normal(size=size)
    plan = (keen + np.array([-0.8, 0.8, 0])[offer] > 0).astype(int)
    revenue = 20 + lead * plan + 2 * keen + rng.normal(0, 5, size)
    return np.array(arms)[offer], plan, revenue * np.where(offer == 1, 0.95, 1), int(lead > 0)


def assumptions():
    print("| World | Spare arm | J test fails | Winners | Wrong | Wrong, with the J test passed |")
    for world, with_spare in itertools.product((suits_them, coupon_costs), (False, True)):
        counts = np.zeros(4, dtype=int)
        for rng in rngs(world.__name__, WORLDS):
            offer, plan, outcome, best = world(rng, with_spare)
            found = analyze(encouragement=offer, treatment=plan, outcome=outcome)
            test, won = found.over_identification, found.verdict == "winner"
            caught = test is not None and test["p_value"] < 0.01
            wrong = won and found.leader != str(best)
            counts += [caught, won, wrong, wrong and not caught]
        print(f"| {world.__name__} | {with_spare} |", " | ".join(map(str, counts)), "|", flush=True)


MEASURE = """
import json, time
from evaluation import analyze
path, flags = json.loads(input())
start = time.process_time()
assert analyze(path, **flags).rows == 10**7
peak = open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
print(json.dumps([time.process_time() - start, int(peak) / 1024]))
"""


def write_large(path, with_times):
    """Ten million conversions over 20 days, with a covariate, and a day or a time for each."""
    rng, size = np.random.default_rng(0), 500_000
    with path.open("wb") as file:
        for day in range(20):
            table, pro, _ = users(rng, size)
            before = rng.normal(size=size)
            outcome = rng.random(size) < 0.2 + 0.01 * pro + 0.02 * before
            seconds = np.sort(rng.integers(DAY, size=size)) + day * DAY
            times = START + pd.to_timedelta(seconds, "s")
            table = table.assign(outcome=outcome.astype(int), before=before.round(3))
            table["period"] = times.astype("datetime64[s]") if with_times else day
            options = csv.WriteOptions(include_header=not day, quoting_style="none")
            csv.write_csv(pa.Table.from_pandas(table), file, options)


def speed(release):
    checkouts = Path(__file__).resolve().parent.parent, release
    for name, with_times in ("days", False), ("each user's time", True):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "log.csv")
            write_large(path, with_times)
            question = json.dumps([str(path), {"covariate": "before"}])
            runs = [[in_checkout(each, MEASURE)(question) for each in checkouts] for _ in range(3)]
        now, then = np.median(runs, axis=0)
        print(name, "(seconds, MB):", now.round(1), "against the release's", then.round(1))
        report("CPU time over the release's", now[0] / then[0], at_most=1.3)
        report("peak memory over the release's", now[1] / then[1], at_most=1.3)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["kinds", "clean", "assumptions", "speed"])
    parser.add_argument("--release", type=Path, help="a checkout of 0.2.0")
    given = parser.parse_args()
    for part in kinds, clean, assumptions:
        if part.__name__ in given.parts:
            part()
    if "speed" in given.parts and given.release:
        speed(given.release)
