"""The HTML page. It has no script, and loads nothing."""

from __future__ import annotations

import base64
from collections.abc import Callable
from typing import Any

from cpet_gym.support.text import printable
from evaluation.report.charts import case_svg
from evaluation.scores.results import Results
from evaluation.scores.tables import summary_sheets
from evaluation.suites.sheets import board_sheets

_FAILURES_SHOWN = 3


def to_html(results: Results, progress: Callable[[int, int], None] | None = None) -> str:
    """The leaderboard, then each case's table and figure, then any failures."""
    import jinja2

    order = {name: i for i, name in enumerate(dict.fromkeys(result.agent for result in results))}
    by_case, cases = results.by_case(), []
    for done, members in enumerate(by_case.values()):
        if progress is not None:
            progress(done, len(by_case))
        drawn = [result for result in members if result.trials]
        cases.append(
            {
                "sheet": summary_sheets([result.summary() for result in members])[0],
                "example": members[0],
                "figure": base64.b64encode(case_svg(drawn, order)).decode() if drawn else None,
            }
        )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        title=results.suite or results[0].env,
        results=results,
        agents=len(order),
        trials=sum(len(result.trials) for result in results),
        missing=sum(result.missing for result in results),
        boards=board_sheets(results, by_case=True),
        cases=cases,
        failed=[result for result in results if result.failures],
        failures_shown=_FAILURES_SHOWN,
    )


def _visible(value: Any) -> Any:
    """Write out control characters, such as those that reverse the text after them."""
    return "\n".join(map(printable, value.split("\n"))) if type(value) is str else value
