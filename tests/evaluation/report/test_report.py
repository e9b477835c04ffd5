import base64
import csv
import html
import json
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from markdown_it import MarkdownIt

from cpet_gym import InputError
from evaluation import benchmark, evaluate, load, write_report
from evaluation.cli.output import show
from evaluation.report import overview
from evaluation.report.charts import panels
from evaluation.report.exports import to_csv
from evaluation.suites.tables import board_tables, case_tables, own_tables
from evaluation.support.plotting import new_figure
from evaluation.support.tables import stacked

DATA = Path(__file__).parent.parent / "data"
CASE = '</h3><script>document.title="x"</script> [a](b) | *c* \\input{d} $e$ & 100% \x1b[2J'
AGENT = "=1+<b>_$x^$</b>"
SHOWN = CASE.replace("\x1b", r"\x1b")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A report in which a suite, a case and an agent have awkward names."""
    folder = tmp_path_factory.mktemp("report")
    case = {"name": CASE, "about": CASE, "env": "CPETLB-Compliance-v0"}
    suite = {"name": CASE, "case": [case, case | {"name": "hidden", "hide_gamma": True}]}
    (folder / "suite.json").write_text(json.dumps(suite))
    agents = {AGENT: "track-iv", "oracle": "oracle", "flaky": f"{DATA}/own_agents.py:Flaky"}
    benchmark(folder / "suite.json", agents | {"cpeg": "cpeg"}, 12, out=folder)
    write_report(folder)
    return folder


def read(folder, name):
    return (folder / name).read_text(encoding="utf-8-sig")


def test_the_page_holds_everything_and_loads_nothing(folder):
    page = read(folder, "report.html")
    assert all(re.match("#|data:", url) for url in re.findall(r'(?:src|href)="([^"]*)', page))
    assert not re.search("<script|<b>|\x1b", page)
    for words in (SHOWN, AGENT, "oracle* is told the true θ", "ZeroDivisionError: a fifth"):
        assert words in html.unescape(page)
    figures = map(base64.b64decode, re.findall(r'svg\+xml;base64,([^"]*)', page))
    words = {text for figure in figures for text in ElementTree.fromstring(figure).itertext()}
    assert {AGENT, "oracle*", "ρ* design"} <= words


LAYOUT = """() => {
  const all = (query) => [...document.querySelectorAll(query)];
  all("details").forEach((details) => (details.open = true));
  const outside = (e) => e.getBoundingClientRect().right > innerWidth;
  const first = (query) => all(query)[0].getBoundingClientRect();
  return {
    heading: all("h1")[0].innerText,
    first: all("#leaderboard td")[1].textContent,
    foreign: all("script, b").length,
    undrawn: all("img").filter((image) => !image.naturalWidth).length,
    // Text in a chart is 9 of its 288 units high.
    tiny: all("img").filter((image) => (image.width * 9) / 288 < 10).length,
    clipped: all("td, img, .score, .tick, pre").filter(outside).length,
    spills: document.documentElement.scrollWidth > innerWidth,
    opens: first(".verdict").bottom < innerHeight && first(".strip").top < first("td").top,
    boards: all(".strip").length,
  };
}"""


@pytest.mark.parametrize("width", [390, 1280])
def test_in_a_browser_everything_is_in_sight_and_names_are_text(folder, chromium, width):
    page = chromium.new_page(viewport={"width": width, "height": 800})
    page.goto((folder / "report.html").as_uri())
    assert page.evaluate(LAYOUT) == {
        "heading": f"{SHOWN}-v1",
        "first": AGENT,
        **dict.fromkeys(("foreign", "undrawn", "tiny", "clipped"), 0),
        "spills": False,
        "opens": True,
        "boards": 2,
    }


def test_the_page_compares_the_users_agent_with_the_best_built_in_one(folder):
    results = load(folder)
    mine, flaky = own_tables(results)
    (paired,) = results.compare(AGENT, "cpeg")
    assert mine.subtitle == (
        "Of 2 boards: ahead on 1, unopposed on 1. This is provisional. Error rates are not audited."
    )
    assert mine.rows[0][:3] == ["Fixed confidence, Γ known", "ahead", "cpeg"]
    assert mine.rows[0][-1].startswith(f"×{1 + paired['difference']:.2f} (")
    assert "not ranked" in flaky.subtitle
    assert "it failed in" in flaky.notes[0]


def test_the_picture_of_a_board_puts_scores_on_its_axis():
    row = {"board": "b", "form": "confidence", "flag": None, "oracle": False, "difference": None}
    rows = [
        row | {"agent": name, "rank": rank, "level": rank == 1, "cases": {"x": score}}
        | {"score": score, "interval": [score / 2, score * 2]}
        for rank, (name, score) in enumerate({"ours": 2, "yours": 50}.items(), 1)
    ]  # fmt: skip
    strip = overview.strip(rows, ["yours"])
    assert strip.ticks == [(4, "floor"), (50, "10"), (96, "100")]
    assert [mark.kinds for mark in strip.marks] == ["leader", "own"]
    assert strip.marks[1].places == pytest.approx(4 + 46 * np.log10([25, 50, 100]), abs=0.01)


def axes_of(results, order):
    """Each of the case's panels, on axes of its own."""
    found = panels(results, order)
    each = new_figure().subplots(len(found), squeeze=False)[:, 0]
    for panel, axes in zip(found, each, strict=True):
        panel.draw(axes)
    return each


def test_the_figure_draws_the_results_own_numbers():
    players = ["oracle", "uniform"]
    results = evaluate("CPETLB-Compliance-v0", players, 8, checkpoints=[50, 5000])
    wrong = replace(results[0].trials[0], correct=False)
    results = [replace(results[0], trials=[wrong, *results[0].trials[1:]]), results[1]]
    rates, samples, pulls, curves = axes_of(results, {"oracle": 0, "uniform": 1})
    row = results[0].summary()
    assert list(rates.lines[0].get_xdata()) == row["rate_interval"]
    assert samples.lines[2].get_xdata() == [row["median_samples"]]
    design, oracle, uniform = np.asarray(pulls.images[0].get_array())
    assert oracle == pytest.approx(design, abs=0.01)
    assert uniform == pytest.approx(1 / 3, abs=0.01)
    drawn = curves.lines[1].get_xydata().tolist()
    assert drawn == [[p["samples"], p["identification_rate"]] for p in results[1].curve()]


def test_a_panel_in_which_all_agents_have_one_point_is_left_out():
    def titles(env, players, **settings):
        results = evaluate(env, players, 6, **settings)
        return [panel.title for panel in panels(results, dict.fromkeys(players, 0))]

    always_right = titles("CPETLB-Compliance-v0", ["cpeg", "uniform"])
    assert not any("Right answers, with" in title for title in always_right)
    assert "Samples: quartiles and range" in always_right
    one_even_batch = titles("family:compliance", ["round-robin", "ab-naive"], budget=4000)
    assert one_even_batch == ["Right answers, with 95% intervals"]


def test_a_familys_samples_are_shown_against_each_trials_own_floor():
    results = evaluate("family:compliance", "track-iv", 5)
    floors = [trial.floor for trial in results[0].trials]
    assert f"floors from {min(floors):,.0f} to {max(floors):,.0f} samples" in repr(results)
    samples = axes_of(results, {"track-iv": 0})[1]
    assert samples.lines[2].get_xdata() == [np.median(results[0].floor_ratios())]
    assert list(samples.lines[3].get_xdata()) == [1, 1]


def test_csv_keeps_every_digit_and_starts_no_formula(folder):
    rows = list(csv.DictReader(read(folder, "summary.csv").splitlines()))
    first = load(folder).summary()[0]
    assert (rows[0]["agent"], rows[0]["case"]) == (f"'{AGENT}", SHOWN)
    assert float(rows[0]["rate_interval_low"]) == first["rate_interval"][0]
    assert (rows[5]["trials"], rows[5]["mean_samples"]) == ("0", "")
    assert f",1,'{AGENT}," in read(folder, "leaderboard.csv")
    names = ["+1", "-1", "@a", " =1", "\t=1", "a;=1"]
    assert to_csv([{"name": name} for name in names]).splitlines()[1:] == [
        *("'+1", "'-1", "'@a", "' =1", r"\t=1", "a;'=1")
    ]


def test_markdown_renders_names_as_they_are(folder):
    page = MarkdownIt("commonmark").enable("table").render(read(folder, "tables.md"))
    tags = {"h2", "p", "table", "thead", "tbody", "tr", "th", "td", "ul", "li"}
    assert set(re.findall(r"<(\w+)", page)) == tags
    cells = [html.unescape(cell) for cell in re.findall("<t[hd].*?>(.*?)</t[hd]>", page)]
    assert {AGENT, "oracle*"} <= set(cells)
    assert f"<h2>{SHOWN}</h2>" in html.unescape(page)


def test_latex_escapes_names(folder):
    text = read(folder, "tables.tex")
    assert text.isascii()
    assert r"\textbackslash{}input\{d\} \$e\$ \& 100\%" in text
    assert r"=1+\textless{}b\textgreater{}\_\$x\textasciicircum{}\$" in text


@pytest.mark.parametrize("packages", ["booktabs", "booktabs,graphicx"])
def test_latex_compiles_and_with_graphicx_fits_the_page(folder, tmp_path, packages):
    if not shutil.which("pdflatex") or subprocess.call(["kpsewhich", "booktabs.sty"]):
        pytest.skip("pdflatex with booktabs is not installed")
    start = rf"\documentclass{{article}}\usepackage{{{packages}}}\begin{{document}}"
    tasks = evaluate("family:compliance", ["round-robin"] * 2, 3, budget=99, pull_cost=1e-3)
    tables = read(folder, "tables.tex") + write_report(tasks, tmp_path / "a.tex")[0].read_text()
    (tmp_path / "paper.tex").write_text(f"{start}\n{tables}\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout
    assert r"$\approx$" in tables
    assert ("Overfull" in run.stdout) == (packages == "booktabs"), run.stdout


def test_the_terminal_shows_names_as_text(folder, capsys):
    results = load(folder)
    show(stacked([*case_tables(results), *board_tables(results)]))
    out = capsys.readouterr().out
    assert SHOWN in out
    assert "\x1b" not in out


def test_a_report_replaces_only_its_own_unedited_files(cpet, tmp_path):
    out, table = tmp_path / "out", tmp_path / "paper" / "table.tex"
    for trials in (3, 4):
        evaluate("CPETLB-Compliance-v0", "cpeg", trials, out=out)
        assert cpet("report", out, "--out", table) == (0, f"{table}\n", "")
        assert f"{trials} trials" in table.read_text()
    table.write_text("my own caption")
    (out / "summary.csv").write_text("my own summary")
    for arguments in ([], ["--out", table]):
        status, _, err = cpet("report", out, *arguments)
        assert (status, "replace it with --force" in err) == (2, True)
    assert (table.read_text(), (out / "report.html").exists()) == ("my own caption", False)
    assert cpet("report", out, "--out", table, "--force")[0] == 0
    assert "cpeg" in table.read_text()
    with pytest.raises(InputError, match=r"use \.html"):
        write_report(out, tmp_path / "report.pdf")
    assert "holds no results" in cpet("report", tmp_path)[2]


def test_an_unfinished_run_a_tie_and_a_family_can_be_reported(tmp_path):
    (tied,) = evaluate("CPETLB-JumpAround-v0(theta=[1, 1, 0])", "track-iv(tolerance=0.5)", 2)
    family = evaluate("CPETLB-JumpAroundIdentify-v0", "uniform", 2)
    idle = replace(tied, case="idle", trials=[])
    (page,) = write_report(replace(family, results=[tied, idle, *family]), tmp_path / "page.html")
    text = page.read_text(encoding="utf-8")
    assert "Unfinished: 2 of the planned" in text
    assert ["<img" in case for case in text.split("<article")[1:]] == [True, False, True]
    assert not re.search(r"\b(nan|None|inf)\b", re.sub('src="[^"]*"', "", text))


def test_one_command_runs_a_suite_and_writes_its_report(cpet, tmp_path):
    (tmp_path / "one.toml").write_text('[[case]]\nenv = "CPETLB-Compliance-v0"')
    command = ["bench", tmp_path / "one.toml", "--agent", "cpeg", "--trials", 3, "--report"]
    assert "--report needs --out" in cpet(*command)[2]
    assert cpet(*command, "--out", tmp_path)[0] == 0
    assert "| 1 | cpeg | proved |" in read(tmp_path, "tables.md")
