"""A plan as tables for a terminal, and as a picture."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from rich.console import Group

from evaluation.planning.outlook import Outlook, money, rough
from evaluation.support.plotting import COLOURS, label, new_figure
from evaluation.support.tables import Table, after_a_gap, plain, prose

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KINDS = {"steered": "steered by --next", "even": "even split"}
_LINES = 10
_BAR = 20


def as_tables(plan: Outlook) -> Group:
    """The verdict, the users and days, the first split, and the chance of a verdict by each day."""
    return Group(*_parts(plan))


def draw(plan: Outlook) -> Figure:
    """The chance of a verdict by each day, steered and with an even split."""
    from matplotlib.ticker import MaxNLocator, PercentFormatter, StrMethodFormatter

    figure = new_figure(7.0, 4.4)
    axes = figure.subplots()
    across = [0, *(point["day"] or point["users"] for point in plan.curve)]
    for (kind, name), colour, dashes in zip(_KINDS.items(), COLOURS, ("-", "--"), strict=False):
        axes.plot(across, [0, *(p[kind] for p in plan.curve)], dashes, color=colour, label=name)
    for chance in 0.5, 0.9:
        axes.axhline(chance, color=COLOURS[7], linewidth=0.6, linestyle=":")
    what = f"days, at {plan.per_day:,} users a day" if plan.per_day else "users"
    axes.set(xlabel=what, ylabel="chance of a verdict by then", xlim=(0, across[-1]), ylim=(0, 1))
    axes.xaxis.set_major_locator(MaxNLocator(5 if across[-1] > 1e5 else 8, integer=True))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="best")
    figure.suptitle("\n".join(map(label, textwrap.wrap(plan.reason, 90))), fontsize=10)
    return figure


def _parts(plan: Outlook) -> Iterator[Any]:
    yield plain(f"Verdict: {plan.verdict}", "bold")
    yield from prose(plan.reason)
    for check in plan.checks:
        yield from prose("", f"The pilot fails a check ({check['name']}): {check['message']}")
    for note in plan.notes:
        yield from prose("", note)
    units = ["users", "days"][: 2 if plan.per_day else 1] + (["cost"] if plan.costs else [])
    rows = [
        [
            name,
            *(_amount(plan[kind][unit][key], unit) for unit in units for key in ("median", "p90")),
        ]
        for kind, name in _KINDS.items()
    ]
    headers = [f"{unit}, {key}" for unit in units for key in ("median", "9 in 10")]
    yield from after_a_gap(Table("Needed for a verdict", headers=["split", *headers], rows=rows))
    rows = [[name, f"{share:.0%}"] for name, share in plan.first_split.items()]
    yield from after_a_gap(Table("The first split", headers=["encouragement", "share"], rows=rows))
    if plan.spare_arm:
        yield from prose("", plan.spare_arm["advice"])
    yield from after_a_gap(_chances(plan))
    yield from prose(
        "",
        f"From {plan.trials:,} simulated trials of each kind, at δ = {plan.delta:g}; "
        f"{plan.steered['wrong']:.1%} of the steered ones named a wrong winner. Only encouraging "
        f"takes {plan.price:,.1f} times the users of assigning the treatments. A larger effect "
        "ends sooner.",
    )


def _chances(plan: Outlook) -> Table:
    step = math.ceil(len(plan.curve) / _LINES)
    points = [*plan.curve[step - 1 : -1 : step], plan.curve[-1]]
    keys = [key for key in ("date", "day", "users") if points[0][key] is not None]
    rows = [
        [
            "#" * round(_BAR * point["steered"]),
            *(
                f"{point[key]:,}" if isinstance(point[key], int) else point[key] or ""
                for key in keys
            ),
            *(f"{point[kind]:.0%}" for kind in _KINDS),
        ]
        for point in points
    ]
    headers = ["", *keys, "steered", "even"]
    return Table("The chance of a verdict by then", headers=headers, rows=rows)


def _amount(value: float | None, unit: str) -> str:
    if value is None:
        return "not reached"
    return money(value) if unit == "cost" else f"{rough(value) if unit == 'users' else value:,}"
