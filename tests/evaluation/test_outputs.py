"""No command or function loses a user's file, and each writes whole or not at all."""

import os
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest

from cpet_gym import InputError
from cpet_gym.support.errors import RunError
from evaluation import analyze, evaluate, plan
from evaluation.support.disk import Outputs
from evaluation.training import train

ENV = "CPETLB-Compliance-v0"
TASK = "CPETLB-NudgesIdentify-v0(budget=80, pulls_per_action=20)"
TRAIN = ["train", TASK, "--steps", 16, "--no-imitate"]
QUICK = {"steps": 16, "imitate": False}
MINE = b"the user's own work"

COMMANDS = {
    "page.html": ["analyze", "log.csv", "--html", "page.html"],
    "picture.png": ["analyze", "log.csv", "--plot", "picture.png"],
    "plan.svg": ["plan", "log.csv", "--effect", 2, "--trials", 10, "--plot", "plan.svg"],
    "curve.png": [*TRAIN, "--curve", "curve.png"],
    "table.tex": ["report", "runs", "--out", "table.tex"],
    "tables.md": ["bench", "suite.toml", "--agent", "cpeg", "--out", ".", "--report"],
}
"""Each command, by a file that it writes."""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, log_file):
    monkeypatch.chdir(tmp_path)
    shutil.copy(log_file, "log.csv")
    Path("suite.toml").write_text(f'trials = 2\n[[case]]\nenv = "{ENV}"')
    evaluate(ENV, "cpeg", 2, out="runs")
    return tmp_path


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_replaces_its_own_file_and_a_users_only_by_force(name, cpet):
    file, command = Path(name), COMMANDS[name]
    if command[0] == "train":
        pytest.importorskip("stable_baselines3")
    file.write_bytes(MINE)
    before = contents()
    status, out, err = cpet(*command)
    assert (status, out, name in err, "--force" in err) == (2, "", True, True)
    assert contents() == before

    assert cpet(*command, "--force")[0] == 0
    assert file.read_bytes() != MINE
    Path("policy.zip").unlink(missing_ok=True)
    assert cpet(*command)[0] == 0

    Path("policy.zip").unlink(missing_ok=True)
    file.write_bytes(file.read_bytes() + b"an edit")
    assert cpet(*command)[0] == 2


def test_a_pattern_that_the_shell_expands_after_html_destroys_no_log(cpet):
    shutil.copy("log.csv", "week1.csv")
    before = contents()
    assert cpet("analyze", "--html", "week1.csv", "log.csv")[0] == 2
    assert contents() == before


def test_reproduce_refuses_before_its_trials(cpet):
    Path("values.csv").write_bytes(MINE)
    status, _, err = cpet("reproduce", "--out", ".")
    assert (status, "values.csv" in err, "running" in err) == (2, True, False)


@pytest.mark.parametrize("link", [shutil.move, os.link, os.symlink])
def test_not_even_force_replaces_the_log(link, monkeypatch, folder, log_file):
    pytest.importorskip("stable_baselines3")
    link("log.csv", "log.png")
    log = "log.csv" if Path("log.csv").exists() else "log.png"
    Path("replay.toml").write_text(f'env = "CPETLB-Replay-v0"\nlog = "{log}"')
    found, planned = analyze(log), plan("replay.toml", trials=10)
    monkeypatch.chdir("runs")
    for write in (
        found.write_html,
        found.plot,
        planned.plot,
        lambda path, force: analyze(folder / log, html=path, force=force),
        lambda path, force: train(folder / "replay.toml", curve=path, force=force, **QUICK),
    ):
        with pytest.raises(InputError, match="is an input"):
            write(folder / "log.png", force=True)
    assert (folder / "log.png").read_bytes() == log_file.read_bytes()


def test_nor_a_part_of_a_log_that_is_a_folder(cpet):
    Path("parts").mkdir()
    pd.read_csv("log.csv").to_parquet("parts/0.parquet")
    assert "is an input" in cpet("analyze", "parts", "--html", "parts/0.parquet", "--force")[2]
    assert "is an input, or in one" in cpet("analyze", "parts", "--html", "parts/page.html")[2]


def test_a_path_that_ends_in_a_slash_is_no_file(cpet):
    assert "names a folder" in cpet("analyze", "log.csv", "--html", "pages/")[2]


def test_a_forced_report_spares_a_suites_log(cpet):
    shutil.copy("log.csv", "summary.csv")
    Path("suite.toml").write_text('[[case]]\nenv = "CPETLB-Replay-v0"\nlog = "summary.csv"')
    assert "is an input" in cpet(*COMMANDS["tables.md"], "--force")[2]


def test_two_outputs_cannot_share_a_file(cpet):
    assert "two outputs" in cpet("analyze", "log.csv", "--html", "a.svg", "--plot", "./a.svg")[2]


@pytest.mark.parametrize(
    ("name", "options"), [("policy.zip", []), ("policy-seed1.zip", ["--seeds", 2])]
)
def test_training_refuses_to_replace_a_policy_before_it_starts(name, options, cpet):
    train(TASK, out=name, seed=5, **QUICK)
    before = contents()
    status, _, err = cpet("train", TASK, "--steps", 10**9, *options)
    assert (status, name in err, contents()) == (2, True, before)
    assert cpet(*TRAIN, *options, "--force")[0] == 0
    assert Path(name).read_bytes() != before[Path(name)]


def test_a_resumed_training_replaces_only_the_policy_that_it_made():
    for _ in range(3):
        train(TASK, save_freq=8, seeds=2, **QUICK)
    shutil.copy("policy-seed0.zip", "policy-seed1.zip")
    with pytest.raises(InputError, match=r"policy-seed1\.zip' exists"):
        train(TASK, save_freq=8, seeds=2, **QUICK)


def test_a_policy_that_appears_during_a_training_is_kept_and_so_is_the_new_one():
    with pytest.warns(UserWarning, match=r"goes to 'policy-2\.zip'"):
        done = train(TASK, progress=lambda *_: Path("policy.zip").write_bytes(MINE), **QUICK)
    assert Path("policy.zip").read_bytes() == MINE
    assert evaluate(TASK, done["out"] + "(deterministic=True)", 1)[0].trials


@pytest.mark.parametrize("name", ["page.html", "picture.png", "plan.svg", "table.tex"])
def test_a_full_disk_leaves_the_old_file_whole(name, cpet, full_disk):
    assert cpet(*COMMANDS[name])[0] == 0
    before = contents()
    with full_disk():
        status, _, err = cpet(*COMMANDS[name])
    assert (status, err.count("\n"), name in err) == (3, 1, True)
    assert contents() == before


def test_a_full_disk_leaves_the_old_policy_whole(cpet, full_disk):
    pytest.importorskip("stable_baselines3")
    assert cpet(*TRAIN)[0] == 0
    before = contents()
    with full_disk():
        assert cpet(*TRAIN, "--force")[0] == 3
    assert contents() == before


def test_files_that_belong_together_are_all_written_or_none(full_disk):
    Path("empty").touch()
    before = contents()
    with full_disk(), pytest.raises(RunError):
        Outputs().write({Path("small"): b"fits", Path("large"): bytes(1000)})
    assert contents() == before
    with full_disk(), pytest.raises(RunError):
        Outputs().write({Path("empty"): bytes(1000)})
    assert Path("empty").read_bytes() == b""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes, links and pipes")
def test_a_private_file_a_link_an_open_file_and_a_pipe_stay_what_they_are():
    page, link, pipe = Path("page"), Path("runs/latest"), Path("pipe")
    Outputs().write({page: b"first"})
    page.chmod(0o600)
    link.symlink_to(page.absolute())
    Outputs().write({link: b"second"})
    assert (link.is_symlink(), page.read_bytes()) == (True, b"second")
    assert stat.S_IMODE(page.stat().st_mode) == 0o600

    with tempfile.NamedTemporaryFile(dir=".") as held:
        Outputs().write({Path(held.name): b"third"})
        assert held.read() == b"third"

    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        Outputs().write({pipe: b"fourth"})
        assert (reader.read(), pipe.is_fifo()) == (b"fourth", True)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs the device that is always full")
@pytest.mark.parametrize("command", [["list"], ["describe", ENV, "--json"], ["--help"]])
def test_output_to_a_full_disk_gives_one_line_and_status_3(command, root):
    with open("/dev/full", "w") as full:
        ended = subprocess.run(
            [sys.executable, "-m", "evaluation", *command],
            stdout=full,
            stderr=subprocess.PIPE,
            cwd=root,
        )
    message = b"error: cannot write the output: No space left on device\n"
    assert (ended.returncode, ended.stderr) == (3, message)
