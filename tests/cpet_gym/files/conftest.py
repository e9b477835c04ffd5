import numpy as np
import pytest

from cpet_gym.files.formats import frames, text, workbook
from evaluation.analysis.log import reading
from evaluation.analysis.options import Options


@pytest.fixture
def save(tmp_path):
    """Writes text or bytes exactly as given, and returns the path."""

    def write(content, name="log.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture(params=["whole", "in pieces"])
def any_block_size(request, monkeypatch):
    """Runs a test again with blocks so small that rows, quotes and characters straddle them."""
    if request.param == "in pieces":
        monkeypatch.setattr(text, "FIRST_BLOCK_BYTES", 41)
        monkeypatch.setattr(text, "BLOCK_BYTES", 257)
        monkeypatch.setattr(frames, "PIECE_ROWS", 37)
        monkeypatch.setattr(workbook, "PIECE_ROWS", 37)


@pytest.fixture
def read_rows():
    """Each row as an analysis reads it, with the columns that `read_log` has no role for."""
    return lambda source, **options: reading.read_rows(source, Options(**options), True)


@pytest.fixture
def rows():
    """A small experiment's rows: encouragement, treatment, outcome."""
    rng = np.random.default_rng(0)
    return [
        (
            str(rng.choice(["control", "e mail", "visit"])),
            str(rng.choice(["None", "treatment"])),
            round(float(rng.normal(500, 2000)), 2),
        )
        for _ in range(160)
    ]


@pytest.fixture
def assert_holds():
    """Compares a log with statistics worked out directly from its rows."""

    def check(log, rows, dropped=0):
        assert set(log.encouragements) == {row[0] for row in rows}
        assert set(log.treatments) == {row[1] for row in rows}
        assert log.dropped == dropped
        for i, z in enumerate(log.encouragements):
            for j, x in enumerate(log.treatments):
                y = np.array([row[2] for row in rows if row[:2] == (z, x)], dtype=float)
                assert log.counts[i, j] == len(y)
                if len(y):
                    assert log.means[i, j] + log.offset == pytest.approx(y.mean(), rel=1e-11)
                    assert log.squares[i, j] == pytest.approx(y.var() * len(y), rel=1e-11)
                else:
                    assert log.means[i, j] == log.squares[i, j] == 0

    return check
