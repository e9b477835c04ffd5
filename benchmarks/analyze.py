"""The time and memory of `cpet analyze`, beside linearmodels and pyfixest.

It needs pyfixest, which the project does not depend on: pip install pyfixest. Times are CPU
seconds of all threads, after a warm-up. Name parts to run only those: plain, adjusted.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from linearmodels.iv import IV2SLS
from measure import in_fresh_process, report
from pyarrow import csv

from cpet_gym import instances
from evaluation.analysis import analyze

COVARIATES = [f"c{i}" for i in range(5)]
OPTIONS = {"strata": "stratum", "covariate": COVARIATES, "cluster": "household"}


def timed(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, np.array(result)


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


def ours(path):
    rows = analyze(path).treatments.values()
    return [[row[key] for row in rows] for key in ("estimate", "std_error")]


def plain(folder):
    write_log(small := folder / "two.csv", 2)
    ours(small)
    (mine, found), (theirs, expected) = timed(ours, small), timed(by_linearmodels, small)
    report(
        "largest relative difference from linearmodels",
        np.abs(found / expected - 1).max(),
        at_most=1e-8,
    )
    report("2 million rows, seconds", mine)
    report("2 million rows, times faster than pandas + IV2SLS", theirs / mine, at_least=5)
    write_log(large := folder / "ten.csv", 10)
    code = f"import evaluation; assert evaluation.analyze({str(large)!r}).rows == 10**7"
    report("10 million rows, peak MB", in_fresh_process(code)[1], at_most=500)


def write_adjusted(path, rows):
    """1,000 strata, 5 covariates, and ten rows to a cluster. Clusters cut across the strata."""
    rng = np.random.default_rng(0)
    homes = rng.normal(size=rows // 10)
    with path.open("wb") as file:
        for start in range(0, rows, size := min(rows, 500_000)):
            home, stratum = rng.integers(len(homes), size=size), rng.integers(1000, size=size)
            mail = rng.random(size) < 0.3 + 0.0004 * stratum
            keen, *covariates = rng.normal(size=(6, size))
            pro = keen + mail > 0.5
            outcome = 0.1 * pro + keen + sum(covariates) + homes[home] + np.sin(stratum)
            columns = {"encouragement": mail * 1, "treatment": pro * 1, "outcome": outcome.round(4)}
            columns |= {"stratum": stratum, "household": home}
            columns |= {name: c.round(3) for name, c in zip(COVARIATES, covariates, strict=True)}
            csv.write_csv(pa.table(columns), file, csv.WriteOptions(include_header=not start))


def ours_adjusted(path):
    row = analyze(path, **OPTIONS).treatments["1"]
    return row["estimate"], row["std_error"]


def by_pyfixest(path):
    import pyfixest

    fitted = pyfixest.feols(
        f"outcome ~ {' + '.join(COVARIATES)} | stratum | treatment ~ encouragement",
        pd.read_csv(path, engine="pyarrow"),
        vcov={"CRV1": "household"},
        ssc=pyfixest.ssc(k_adj=False, G_adj=False),
        copy_data=False,
        store_data=False,
    )
    return fitted.coef()["treatment"], fitted.se()["treatment"]


def adjusted(folder):
    paths = {rows: folder / f"{rows}.csv" for rows in (10**4, 10**6, 10**7)}
    for rows, path in paths.items():
        write_adjusted(path, rows)
    mine = {rows: timed(ours_adjusted, path) for rows, path in paths.items()}
    report("10 million adjusted rows, seconds", mine[10**7][0])
    report("their time over that of 1 million", mine[10**7][0] / mine[10**6][0], at_most=13)
    code = f"import evaluation; evaluation.analyze({str(paths[10**7])!r}, **{OPTIONS})"
    report("their peak MB", in_fresh_process(code)[1], at_most=1000)
    theirs = {rows: timed(by_pyfixest, path) for rows, path in paths.items()}
    for rows in 10**6, 10**7:
        difference = np.abs(mine[rows][1] / theirs[rows][1] - 1).max()
        report(f"{rows:,} rows, relative difference from pyfixest", difference, at_most=1e-6)
        ratio = theirs[rows][0] / mine[rows][0]
        report(f"{rows:,} rows, times faster than pandas + pyfixest", ratio, at_least=1)


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ("plain", "adjusted"):
        with tempfile.TemporaryDirectory() as name:
            {"plain": plain, "adjusted": adjusted}[chosen](Path(name))
