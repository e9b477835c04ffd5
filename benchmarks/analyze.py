"""`cpet analyze` against pandas and linearmodels, at ten million rows, and in a running trial."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from hard_instances import two_arms
from joblib import Parallel, delayed
from linearmodels.iv import IV2SLS
from measure import in_fresh_process, interleaved, report

from cpet_gym import NotIdentifiedError, instances
from cpet_gym.stats.experiment_log import ExperimentLog
from evaluation.analysis import analyze

TRIALS = 500


def write_log(path, millions):
    instance, rng = instances.jump_around(), np.random.default_rng(0)
    for part in range(millions):
        z = np.arange(6).repeat(166_667)[: 10**6]
        rows = np.vstack([instance.noise.draw(rng, i, 166_667) for i in range(6)])[: 10**6]
        columns = {
            "encouragement": pd.Categorical.from_codes(z, [f"offer_{i}" for i in range(6)]),
            "treatment": pd.Categorical.from_codes(
                rows[:, :-1].argmax(1), [f"plan_{i}" for i in range(6)]
            ),
            "outcome": rows[:, -1].round(4),
        }
        frame = pd.DataFrame(columns).sample(frac=1, random_state=part)
        frame.to_csv(path, mode="a", header=not part, index=False)


def by_linearmodels(path):
    frame = pd.read_csv(path)
    x, z = (pd.get_dummies(frame[name], dtype=float) for name in ("treatment", "encouragement"))
    fitted = IV2SLS(frame.outcome, None, x, z).fit(cov_type="robust", debiased=False)
    return fitted.params.to_numpy(), fitted.std_errors.to_numpy()


def speed(folder):
    write_log(small := folder / "two.csv", 2)
    ours = [[row["estimate"], row["std_error"]] for row in analyze(small).treatments.values()]
    difference = np.abs(np.transpose(ours) / by_linearmodels(small) - 1).max()
    report("largest relative difference from linearmodels", difference, at_most=1e-6)
    mine, theirs = interleaved(lambda: analyze(small), lambda: by_linearmodels(small), repeats=3)
    report("2 million rows, times faster than pandas + IV2SLS", theirs / mine, at_least=5)
    write_log(large := folder / "ten.csv", 10)
    code = f"import evaluation; assert evaluation.analyze({str(large)!r}).rows == 10**7"
    report("10 million rows, peak MB", in_fresh_process(code)[1], at_most=500)


def crowns_a_loser(instance, seed):
    """Start with 50 users each, then add a tenth at a time, as `analyze` advises."""
    rng = np.random.default_rng(seed)
    size, d = instance.gamma.shape
    counts, sums, squares = np.zeros((size, d), int), np.zeros((size, d)), np.zeros((size, d))
    wanted = [50] * size
    while True:
        for z in np.flatnonzero(wanted):
            rows = instance.noise.draw(rng, z, wanted[z])
            x, y = rows[:, :-1], rows[:, -1]
            counts[z] += x.sum(axis=0).astype(int)
            sums[z] += y @ x
            squares[z] += y**2 @ x
        means = sums / np.maximum(counts, 1)
        scatter = np.maximum(squares - sums * means, 0)
        log = ExperimentLog(
            instance.instrument_labels, instance.target_labels, counts, means, scatter
        )
        try:
            found = analyze(log, next=log.rows // 10)
        except NotIdentifiedError:  # a small log's first stage can be exactly zero by chance
            wanted = [50] * size
            continue
        if found.verdict == "winner":
            return found.leader != instance.target_labels[instance.best]
        wanted = list(found.next.values())


def running_trials():
    cases = {
        "JumpAround": instances.jump_around(),
        "a near tie": two_arms(0.8, theta=[0.01, 0], bias=[0, 0.5]),
        "weak instruments": two_arms(0.55, theta=[0.3, 0], bias=[0, 3], noise_sd=0.2),
        "rare cells": two_arms(0.98, theta=[0.1, 0], bias=[-20, 0], noise_sd=0.1),
        "conversions near 1%": two_arms(0.8, theta=[0.012, 0.01], outcome="binary"),
    }
    for name, instance in cases.items():
        wrong = Parallel(-1)(delayed(crowns_a_loser)(instance, seed) for seed in range(TRIALS))
        report(f"wrong winners in {TRIALS} trials, {name}", np.mean(wrong), at_most=0.1)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        speed(Path(name))
    running_trials()
