import io
import sys

import pytest

from evaluation import analyze, evaluate
from evaluation.support.console import for_console


def printed(thing, encoding, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    print(thing() if callable(thing) else thing, end="")
    return console.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize(
    ("encoding", "wanted"),
    [
        ("utf-8", "δ ≤ Γ × é 犬 \\udcc3"),
        ("cp1252", "delta <= Gamma × é \\u72ac \\udcc3"),
        ("ascii", "delta <= Gamma x \\xe9 \\u72ac \\udcc3"),
    ],
)
def test_only_what_the_console_lacks_is_spelt_out(encoding, wanted, monkeypatch):
    assert printed(lambda: for_console("δ ≤ Γ × é 犬 \udcc3"), encoding, monkeypatch) == wanted


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_results_and_analyses_print_on_a_legacy_console(encoding, log_file, monkeypatch):
    results = evaluate("CPETLB-Compliance-v0", "round-robin", 1, budget=9)
    assert "delta = 0.1, Gamma known" in printed(results, encoding, monkeypatch)
    text = printed(analyze(log_file), encoding, monkeypatch)
    assert "basic" in text
    assert "\\u" not in text
