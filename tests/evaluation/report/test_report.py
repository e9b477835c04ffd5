import base64
import csv
import html
import json
import os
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
from evaluation.report.charts import case_figure
from evaluation.report.exports import to_csv
from evaluation.scores.tables import sheet_tables
from evaluation.suites.sheets import board_sheets, case_sheets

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
    benchmark(folder / "suite.json", agents, 12, out=folder)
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
    figure = base64.b64decode(re.findall(r'svg\+xml;base64,([^"]*)', page)[0])
    assert {AGENT, "oracle*", "ρ* design"} <= set(ElementTree.fromstring(figure).itertext())


def test_chromium_draws_the_page_with_names_as_text(folder, tmp_path):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    # The page may run no script, so another page frames it and reports what the browser made of it.
    (tmp_path / "probe.html").write_text(
        f"""<iframe width=400 src="{(folder / "report.html").as_uri()}"></iframe><pre></pre>
        <script>onload = () => {{
          const page = frames[0].document, all = (query) => [...page.querySelectorAll(query)];
          document.querySelector("pre").textContent = JSON.stringify({{
            heading: all("h1")[0].innerText, first: all("td")[1].innerText,
            foreign: all("script, b").length, drawn: all("img").map((i) => i.naturalWidth > 0),
            spills: page.documentElement.scrollWidth > frames[0].innerWidth,
          }});
        }}</script>"""
    )
    flags = ["headless", "disable-gpu", "disable-quic", "no-first-run", "disable-sync", "dump-dom"]
    flags += ["disable-background-networking", "disable-component-update"]
    flags += ["allow-file-access-from-files", f"user-data-dir={tmp_path / 'profile'}"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [browser, *(f"--{flag}" for flag in flags), (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert json.loads(html.unescape(re.search("<pre>(.*?)</pre>", dom)[1])) == {
        "heading": f"{SHOWN}-v1",
        "first": AGENT,
        "foreign": 0,
        "drawn": [True, True],
        "spills": False,
    }


def test_the_figure_draws_the_results_own_numbers():
    results = evaluate("CPETLB-Compliance-v0", ["oracle", "uniform"], 8, checkpoints=[50, 5000])
    rates, samples, pulls, curves = case_figure(results, {"oracle": 0, "uniform": 1}).axes
    row = results.summary()[0]
    assert list(rates.lines[0].get_xdata()) == row["rate_interval"]
    assert samples.lines[2].get_xdata() == [row["median_samples"]]
    design, oracle, uniform = np.asarray(pulls.images[0].get_array())
    assert oracle == pytest.approx(design, abs=0.01)
    assert uniform == pytest.approx(1 / 3, abs=0.01)
    drawn = curves.lines[1].get_xydata().tolist()
    assert drawn == [[p["samples"], p["identification_rate"]] for p in results[1].curve()]


def test_csv_keeps_every_digit_and_starts_no_formula(folder):
    rows = list(csv.DictReader(read(folder, "summary.csv").splitlines()))
    first = load(folder).summary()[0]
    assert (rows[0]["agent"], rows[0]["case"]) == (f"'{AGENT}", SHOWN)
    assert float(rows[0]["rate_interval_low"]) == first["rate_interval"][0]
    assert (rows[4]["trials"], rows[4]["mean_samples"]) == ("0", "")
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


def test_latex_compiles(folder, tmp_path):
    if not shutil.which("pdflatex") or subprocess.call(["kpsewhich", "booktabs.sty"]):
        pytest.skip("pdflatex with booktabs is not installed")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(f"{start}\n{read(folder, 'tables.tex')}\\end{{document}}")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_the_terminal_shows_names_as_text(folder, capsys):
    results = load(folder)
    show(sheet_tables([*case_sheets(results), *board_sheets(results)]))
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
        assert (status, "was edited, or is not from a report" in err) == (2, True)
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
    assert (text.count("<img"), "Unfinished: 2 of the planned" in text) == (2, True)
    assert not re.search(r"\b(nan|None|inf)\b", re.sub('src="[^"]*"', "", text))


def test_one_command_runs_a_suite_and_writes_its_report(cpet, tmp_path):
    (tmp_path / "one.toml").write_text('[[case]]\nenv = "CPETLB-Compliance-v0"')
    command = ["bench", tmp_path / "one.toml", "--agent", "cpeg", "--trials", 3, "--report"]
    assert "--report needs --out" in cpet(*command)[2]
    assert cpet(*command, "--out", tmp_path)[0] == 0
    assert "| 1 | cpeg | proved |" in read(tmp_path, "tables.md")
