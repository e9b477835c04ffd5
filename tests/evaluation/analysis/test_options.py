"""Each option is a keyword, a flag, and a key of the file that `--settings` names."""

import inspect
import json

import pytest
import typer

from evaluation import analyze, plan
from evaluation.cli import build_app

GUESS = "uptake = {mail = 0.6, none = 0.2}\nsd = 1\neffect = 0.5\ntrials = 10\n"


@pytest.fixture
def log(experiment, tmp_path):
    frame = experiment(600).rename(columns={"outcome": "spend"})
    frame["day"] = [f"2030-03-0{1 + i % 4}" for i in range(600)]
    frame.assign(a=frame.index % 2, b=frame.index % 3).to_csv(tmp_path / "log.csv", index=False)
    return tmp_path / "log.csv"


@pytest.fixture
def run(cpet, tmp_path):
    """Runs a command with these settings. Gives its JSON or else its status, and its complaints."""

    def with_settings(text, *arguments):
        (tmp_path / "trial.toml").write_text(text)
        status, out, err = cpet(*arguments, "--settings", tmp_path / "trial.toml", "--json")
        return status or json.loads(out), err

    return with_settings


@pytest.mark.parametrize("function", [analyze, plan])
def test_each_keyword_has_its_help_and_a_flag(function):
    _, *keywords = inspect.signature(function).parameters
    command = typer.main.get_command(build_app()).commands[function.__name__]
    assert all(f"\n    {name}: " in function.__doc__ for name in keywords)
    assert set(keywords) - {"columns"} <= {flag.name for flag in command.params}


def test_an_unknown_keyword_suggests_the_nearest(log):
    with pytest.raises(TypeError, match=r"'covariates'\. Did you mean 'covariate'"):
        analyze(log, covariates="a")


def test_a_file_gives_what_its_keywords_do(run, log):
    text = """
        outcome = "spend"
        period = "day"
        strata = ["a", "b"]
        cap = [0.01, 0.99]
        window = "1d"
        as_of = 2030-03-04
        blank_outcome = 0
        minimize = true
        horizon = 1e5
        next = 100
        costs = {mail = 0.5, none = 0}
    """
    expected = analyze(
        log,
        **{"outcome": "spend", "period": "day", "strata": ["a", "b"], "cap": [0.01, 0.99]},
        **{"window": "1d", "as_of": "2030-03-04", "minimize": True, "horizon": 100_000},
        **{"next": 100, "costs": "mail=0.5,none=0"},
    )
    assert run(text, "analyze", log) == (expected.summary(), "")


def test_a_flag_overrides_the_file_even_with_a_default(run, log):
    text = "outcome = 'spend'\ndelta = 0.3\nminimize = true\nhorizon = 9000\nstrata = ['a', 'b']\n"
    flags = ["--delta", "0.1", "--no-minimize", "--horizon", "", "--strata", "b", "--period", ""]
    found, _ = run(f"{text}period = 'day'", "analyze", log, *flags)
    assert found == analyze(log, outcome="spend", strata="b").summary()


def test_one_file_serves_both_commands_and_says_what_each_leaves(run, log):
    text = f"{GUESS}outcome = 'spend'\ndelta = 0.2\nnext = 50\n"
    found, note = run(text, "analyze", log)
    assert (found["delta"], sum(found["next"].values())) == (0.2, 50)
    assert note.endswith("play no part here: uptake, sd, effect, trials\n")
    found, note = run(text, "plan")
    guess = {"uptake": "mail=0.6,none=0.2", "sd": 1, "effect": 0.5, "trials": 10, "delta": 0.2}
    assert found == plan(**guess).summary()
    assert note.endswith(": outcome, next\n")
    found, note = run(text, "plan", log)
    assert found == plan(log, outcome="spend", effect=0.5, trials=10, delta=0.2).summary()
    assert note.endswith(": uptake, sd, next\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sum-by = 'id'", "unknown setting 'sum-by'. Did you mean 'sum_by'?"),
        ("[analyze]\ndelta = 0.1", "unknown setting 'analyze'"),
        ("log = 'log.csv'", "Give LOG on the command line"),
        ("delta = '0.1'", "delta must be a number, not '0.1'"),
        ("delta = 2", "delta must be in (0, 1)"),
        ("minimize = 'yes'", "minimize must be true or false, not 'yes'"),
        ("horizon = true", "horizon must be a whole number, not True"),
        ("outcome = ['a', 'b']", "outcome must be text in quotes, not ['a', 'b']"),
        ("strata = ['a', 1]", "strata must be text in quotes, or a list of those, not ['a', 1]"),
        ("trials = 'many'", "trials must be a whole number"),
        ("outcome = spend", "line 1 is not valid TOML"),
    ],
)
def test_a_fault_in_the_file_is_named(text, message, run, log):
    status, error = run(text, "analyze", log)
    assert status == 2
    assert message in error


@pytest.mark.parametrize("flags", [["--horizon", ""], ["--delta", "low"], ["--settings", "other"]])
def test_a_bad_flag_is_named(flags, run, log):
    status, error = run("outcome = 'spend'", "analyze", log, *flags)
    assert status == 2
    assert flags[0] in error


def test_the_file_is_never_an_output(run, log, tmp_path):
    text = f"outcome = 'spend'\nforce = true\nhtml = '{tmp_path / 'trial.toml'}'"
    status, error = run(text, "analyze", log)
    assert (status, (tmp_path / "trial.toml").read_text()) == (2, text)
    assert "is an input" in error
