"""How a user's agents compare with the best built-in agent on each board."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from agents import registry
from evaluation.scores.boards import by_board
from evaluation.scores.comparison import compare
from evaluation.scores.results import Results
from evaluation.scores.tables import STORED_NOTE, counted
from evaluation.suites import tables
from evaluation.support.tables import Table

_HEADERS = ("board", "verdict", "best built-in", "its score", "your score", "yours against it")


def own_agents(results: Results) -> list[str]:
    """The agents that are not a built-in one with its default options."""
    names = dict.fromkeys(result.agent for result in results if not result.retired)
    return [name for name in names if name not in registry.built_in()]


def own_tables(results: Results, boards: Sequence[tables.Rows] | None = None) -> list[Table]:
    """One table for each of `own_agents`. None unless some built-in agent has a rank."""
    own = own_agents(results)
    if not own:
        return []
    boards = tables.boards(results) if boards is None else boards
    if not any(row["rank"] and row["agent"] not in own for rows in boards for row in rows):
        return []
    return [_table(agent, own, boards, results) for agent in own]


def _table(
    agent: str, own: Sequence[str], boards: Sequence[tables.Rows], results: Results
) -> Table:
    on_board, cells, absent = by_board(results), [], []
    reasons: dict[str, list[str]] = {}
    has_stored_rival = False
    for rows in boards:
        title, form = rows[0]["board"], rows[0]["form"]
        mine = next((row for row in rows if row["agent"] == agent), None)
        best = next((row for row in rows if row["rank"] and row["agent"] not in own), None)
        if mine is None or mine["flag"] == "not-applicable":
            absent.append(title)
            continue
        verdict, gap = "not ranked" if mine["flag"] else "unopposed", "-"
        if mine["flag"]:
            reasons.setdefault(mine["reason"], []).append(title)
        elif best:
            found = compare(on_board[title][agent], on_board[title][best["agent"]])
            if found:
                verdict = {None: "level", agent: "ahead"}.get(found["better"], "behind")
                gap = tables.difference(found["difference"], found["interval"], form)
        rival = [tables.name(best), tables.figure(best["score"], form)] if best else ["-", "-"]
        has_stored_rival |= bool(best and best.get("stored"))
        cells.append([title, verdict, *rival, tables.figure(mine["score"], form), gap])
    tally = Counter(cell[1] for cell in cells) + Counter({"not applicable": len(absent)})
    order = ("ahead", "level", "behind", "unopposed", "not ranked", "not applicable")
    told = ", ".join(f"{verdict} on {tally[verdict]}" for verdict in order if tally[verdict])
    notes = ["Level means that these trials cannot tell the two apart."] if tally["level"] else []
    if has_stored_rival:
        notes.append(STORED_NOTE)
    notes += [f"Not ranked on {'; '.join(titles)}: it {why}." for why, titles in reasons.items()]
    if absent:
        notes.append(f"Not applicable to {'; '.join(absent)}.")
    title = f"{agent} against the best built-in agent"
    summary = f"Of {counted(len(boards), 'board')}: {told}."
    if any(map(tables.is_provisional, boards)):
        summary += " This is provisional."
    if any(row["form"] == "confidence" and not row["audited"] for rows in boards for row in rows):
        summary += " Error rates are not audited."
    return Table(title, summary, _HEADERS, cells, 3, notes, _HEADERS[3:5])
