"""`analyze`: the steps from an experiment's log to a verdict, in order.

1. `options` holds the checked arguments.
2. `loading` reads the rows and cleans them, with `log` and `periods`.
3. `checks` looks for signs of a broken experiment.
4. `fit` estimates the effects and their variances.
5. `decide` applies the stopping rule, and weighs the failed checks.
6. `next_batch` splits the next users.
7. `present` puts it all in figures, words, a page and a picture, with the verdict's assumptions.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from cpet_gym.support.errors import unknown_argument
from evaluation.analysis.decide import Comparison, decide
from evaluation.analysis.loading import load
from evaluation.analysis.next_batch import NextBatch, next_batch, users_needed
from evaluation.analysis.options import OPTIONS, Options, takes
from evaluation.analysis.present import wording
from evaluation.analysis.present.findings import gather
from evaluation.analysis.result import Analysis, UnidentifiedLogError
from evaluation.support import disk


@takes(OPTIONS.values())
def analyze(log: Any, **keywords: Any) -> Analysis:
    """Estimates, checks, a verdict and the next batch, from an experiment's log. It keeps no state.

    Args:
        log: A file, a data frame, a mapping of columns or an `ExperimentLog`. Leave it out to pass
            the columns themselves, as arrays, in place of their names.
        {options}

    Raises:
        NotIdentifiedError: The log cannot tell the treatments apart. The error's `analysis` still
            compares the encouragements. If some segment can, the analysis is returned instead.
        InputError: An argument or the log is at fault.

    >>> found = analyze(
    ...     encouragement=["mail", "mail", "none", "none"], treatment=["pro", "free"] * 2,
    ...     outcome=[1, 0, 1, 0], count=[700, 300, 200, 800], next=100)
    >>> found.leader, found.verdict, sum(found.next.values())
    ('pro', 'winner', 100)
    """
    for name in keywords.keys() - OPTIONS:
        raise unknown_argument("analyze", name, OPTIONS)
    options = Options(**keywords)
    outputs = disk.Outputs(options.force, disk.files_among(log))
    if options.html is not None:
        outputs.check(disk.as_file(options.html))

    loaded = load(log, options)
    options.check_horizon(loaded.rows.log.rows)
    comparison = Comparison(loaded.rows, options.with_costs(loaded.rows.encouragement.labels))
    decision = decide(comparison, loaded.flaws, loaded.accepted)
    needed = users_needed(comparison) if decision.verdict == "continue" else None
    batch = NextBatch({}, {}, None)
    if options.next is not None:
        batch = next_batch(comparison, decision.standing, options.next, bool(decision.blocking))
    findings = gather(comparison, decision, loaded, batch, needed)
    analysis = replace(Analysis(**vars(findings)), inputs=outputs.inputs)

    if options.html is not None:
        analysis.write_html(options.html, force=options.force)
    some_segment_is = any(found["differences"] for found in analysis.segments.values())
    if analysis.verdict == "not-identified" and not some_segment_is:
        raise UnidentifiedLogError(wording.unidentified(loaded.rows), analysis)
    return analysis
