"""A built-in agent's seeded results may change only together with its revision.

After raising `revision`, or adding an agent, run `python tests/agents/test_revisions.py NAME`.

The records are exact, so no tie may be left to rounding. To try another processor's arithmetic, set
`OPENBLAS_CORETYPE=Nehalem`, and name numpy's AVX paths in `NPY_DISABLE_CPU_FEATURES`.
"""

import json
import sys
from pathlib import Path

import pytest

from agents import registry
from cpet_gym import NotApplicableError
from evaluation import evaluate

RECORDS = Path(__file__).parent / "revisions"
RARE_CONTROL = (
    "CPETLB-Compliance-v0(gamma=[[0.1, 0.45, 0.45], [0, 0.95, 0.05], [0, 0.05, 0.95]], "
    "theta=[0, 0.4, -0.5])"
)
RUNS = {
    "known": ("CPETLB-JumpAround-v0", {}),
    "hidden": ("CPETLB-Compliance-v0", {"hide_gamma": True}),
    "binary": ("CPETLB-Compliance-v0(outcome='binary')", {"delta": 0.01}),
    "linear": ("CPETLB-LinearSEM-v0", {"hide_gamma": True}),
    "budget": ("CPETLB-JumpAround-v0", {"budget": 600}),
    "hidden budget": ("CPETLB-Compliance-v0", {"budget": 300, "hide_gamma": True}),
    "rare control": (RARE_CONTROL, {"goal": "beats(0)"}),
    "revenue": ("CPETLB-Revenue-v0", {"hide_gamma": True}),
}


def seeded_results(agent):
    found = {}
    for label, (env, settings) in RUNS.items():
        try:
            trials = evaluate(env, [agent], 2, **settings)[0].trials
        except NotApplicableError:
            continue
        found[label] = " ".join(f"{t.recommendation}:{t.stopped:d}:{t.pulls}" for t in trials)
    return found


def recorded(name):
    path = RECORDS / f"{name}.json"
    return json.loads(path.read_text()) if path.exists() else {"revision": 0}


def share_repeated(found, record):
    """Other draws of numpy's send a few runs down another path, and a changed agent most."""
    return sum(found.get(label) == trials for label, trials in record.items()) / len(record)


@pytest.mark.parametrize("name", registry.built_in())
def test_seeded_results_change_only_with_the_revision(name, recorded_draws):
    record = recorded(name)
    assert record["revision"] == registry.lookup(name).revision, "record the new revision"
    found = seeded_results(name)
    if recorded_draws:
        assert found == record["results"], f"raise the revision of {name}"
    assert share_repeated(found, record["results"]) >= 1 / 2, f"raise the revision of {name}"


def test_a_changed_agent_would_be_noticed():
    changed = seeded_results("track-iv(growth=0.11)")
    assert share_repeated(changed, recorded("track-iv")["results"]) < 1 / 2


if __name__ == "__main__":
    for name in sys.argv[1:]:
        if (revision := registry.lookup(name).revision) <= recorded(name)["revision"]:
            sys.exit(f"{name}: revision {revision} is already recorded. Raise it first")
        record = {"revision": revision, "results": seeded_results(name)}
        (RECORDS / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n")
