"""How the trials of a stage are shared among workers."""

from dataclasses import replace

import pytest

from evaluation import engines
from evaluation.engines import local
from evaluation.inputs.agents import resolve_agents
from evaluation.inputs.environments import resolve_environment
from evaluation.running.preflight import Case
from evaluation.running.scheduler import Order, Run
from evaluation.scores.records import Settings

QUICK, SLOW = "CPETLB-Compliance-v0", "CPETLB-Membership-v0"
TRIAL_SECONDS = {QUICK: 0.001, SLOW: 0.1}


def jobs_of_stages(workers, *stages):
    """Each stage's jobs as `(environment, trials)`, on an engine that reports made-up times."""
    seen = []

    def engine(jobs):
        seen.append([])
        for job in jobs:
            env = job.task.scenario.text
            seen[-1].append((env, len(job.numbers)))
            (done,) = local.in_process(iter([job]))
            yield replace(done, seconds=TRIAL_SECONDS[env] * len(job.numbers))

    contenders = resolve_agents("track-iv")
    with Run(contenders, engines._Parallel(engine, workers), None, 0, None, False, None) as run:
        for stage in stages:
            cases = {env: Case(env, resolve_environment(env), Settings(budget=50)) for env in stage}
            run.trials([Order(cases[env], contenders[0], size) for env, size in stage.items()])
    return seen


@pytest.mark.parametrize(("workers", "sizes"), [(1, [10]), (2, [5, 5]), (4, [3, 3, 3, 1])])
def test_a_single_stack_is_shared_among_the_workers(workers, sizes):
    assert jobs_of_stages(workers, {QUICK: 10}) == [[(QUICK, size) for size in sizes]]


def test_a_cell_that_was_slow_in_an_earlier_stage_goes_first_and_in_parts():
    first, second = jobs_of_stages(2, {QUICK: 2, SLOW: 2}, {QUICK: 6, SLOW: 6})
    assert first == [(QUICK, 2), (SLOW, 2)]
    assert second == [(SLOW, 3), (SLOW, 3), (QUICK, 6)]
