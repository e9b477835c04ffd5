import json

import typer

from agents import registry
from evaluation.cli import build_app


def sections(text):
    """Each heading, with the first word of each entry under it."""
    parts = [part.splitlines() for part in text.split("\n\n")]
    return {lines[0]: [s.split()[0] for s in lines[1:] if s[2] != " "] for lines in parts}


def test_help_groups_every_command_by_purpose(cpet):
    app = typer.main.get_command(build_app())
    _, out, _ = cpet("--help")
    found = sections(out)
    assert "analyze" in found["Run a real experiment:"]
    assert "Other:" not in found
    for command in app.commands.values():
        assert command.help.split("\n")[0].replace(" ", "") in "".join(out.split())


def test_list_groups_every_entry_once(cpet, monkeypatch):
    monkeypatch.setitem(registry._registered, "mine", lambda: None)
    _, out, _ = cpet("list")
    found, listed = sections(out), json.loads(cpet("list", "--json")[1])
    names = [row.get("id") or row["name"] for rows in listed.values() for row in rows]
    shown = [name for entries in found.values() for name in entries if name in names]
    assert sorted(shown) == sorted(names)
    assert "track-iv" in found["Agents: find the best treatment at a stated error rate"]
    assert found["Agents: your own, and other packages'"] == ["mine"]
