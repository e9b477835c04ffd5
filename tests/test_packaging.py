import json
import os
import re
import runpy
import shutil
import subprocess
import sys
import zipfile

PACKAGES = ("cpet_gym", "agents", "evaluation")


def test_the_wheel_holds_every_file_and_runs_outside_the_checkout(root, tmp_path):
    source, prefix = tmp_path / "source", tmp_path / "prefix"
    for package in (*PACKAGES, "examples"):
        shutil.copytree(
            root / package, source / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    files = [path for package in PACKAGES for path in (source / package).rglob("*")]
    wanted = {path.relative_to(source).as_posix() for path in files if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(root / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    built = next(tmp_path.glob("*.whl"))
    with zipfile.ZipFile(built) as wheel:
        assert wanted <= set(wheel.namelist())
    install = ["install", "--no-index", "--no-deps", "--no-compile", "--ignore-installed"]
    pip = [sys.executable, "-m", "pip", *install, "--prefix", prefix, built]
    subprocess.run(pip, check=True, capture_output=True)
    site = next(prefix.rglob("cpet_gym")).parent
    script = (
        "import sys, evaluation.cli as cli; sys.modules['torch'] = None; "
        f"assert cli.__file__.startswith({str(site)!r}); cli.main()"
    )
    agents = ["--agent", "track-iv", "--agent", "examples/my_agent.py:MyAgent"]
    arguments = ["run", "examples/plans.toml", *agents, "--trials", "2", "--json"]
    run = subprocess.run(
        [sys.executable, "-c", script, *arguments],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(site)},
        capture_output=True,
    )
    assert run.returncode == 0, run.stderr
    assert b"uses cpet-gym's own plans.toml" in run.stderr
    assert [row["identification_rate"] for row in json.loads(run.stdout)["results"]] == [1, 1]


def test_the_gymnasium_example_shows_the_naive_mistake(root, capsys):
    runpy.run_path(root / "examples/gymnasium_loop.py")
    assert re.findall(r"\d$", capsys.readouterr().out, re.M) == ["2", "0", "0"]


def test_every_library_that_users_install_has_a_floor_that_can_be_tested(root):
    floors = runpy.run_path(root / ".ci/floors.py")["floors"]
    pins = dict(pin.split("==") for pin in floors(sb3=True))
    assert pins["sb3-contrib"] == pins["stable-baselines3"]
    # Earlier versions give a merged cell's label to its first row alone.
    assert tuple(map(int, pins["python-calamine"].split("."))) >= (0, 4)
    assert "stable-baselines3" not in " ".join(floors(sb3=False))
