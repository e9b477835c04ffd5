"""Where released modules and names live now. Old imports, pickles and specs find them here."""

from __future__ import annotations

import importlib
import pkgutil
import sys
from collections.abc import Callable
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MODULES = {
    "agents.base": "agents.interface.base",
    "agents.inference.evidence": "agents.inference.stopping",
    "agents.phased.known_gamma": "agents.paper.known_gamma",
    "agents.protocol": "agents.interface.protocol",
    "agents.stepping": "agents.interface.stepping",
    "cpet_gym.arrays": "cpet_gym.support.arrays",
    "cpet_gym.batch": "cpet_gym.stats.batch",
    "cpet_gym.calls": "cpet_gym.support.literals",
    "cpet_gym.checks": "cpet_gym.support.checks",
    "cpet_gym.envs.drifting": "cpet_gym.noise.drifting",
    "cpet_gym.envs.identify": "cpet_gym.tasks.single",
    "cpet_gym.envs.tasks": "cpet_gym.tasks.catalogue",
    "cpet_gym.errors": "cpet_gym.support.errors",
    "cpet_gym.evidence": "cpet_gym.tasks.observation",
    "cpet_gym.families": "cpet_gym.instances.families",
    "cpet_gym.files.arrow": "cpet_gym.files.formats.frames",
    "cpet_gym.files.builder": "cpet_gym.files.rows.builder",
    "cpet_gym.files.cells": "cpet_gym.files.rows.tally",
    "cpet_gym.files.delimited": "cpet_gym.files.formats.csv",
    "cpet_gym.files.dummies": "cpet_gym.files.rows.interpreter",
    "cpet_gym.files.header": "cpet_gym.files.columns.header",
    "cpet_gym.files.keys": "cpet_gym.files.columns.keys",
    "cpet_gym.files.labels": "cpet_gym.files.columns.labels",
    "cpet_gym.files.numbering": "cpet_gym.files.columns.labels",
    "cpet_gym.files.numerals": "cpet_gym.files.columns.numbers",
    "cpet_gym.files.reader": "cpet_gym.files.log",
    "cpet_gym.files.readings": "cpet_gym.files.rows.decimal_marks",
    "cpet_gym.files.records": "cpet_gym.files.formats.csv",
    "cpet_gym.files.roles": "cpet_gym.files.columns.roles",
    "cpet_gym.files.statistical": "cpet_gym.files.formats.statistical",
    "cpet_gym.files.stream": "cpet_gym.files.formats.text",
    "cpet_gym.files.tables": "cpet_gym.files.formats.frames",
    "cpet_gym.files.tally": "cpet_gym.files.rows.tally",
    "cpet_gym.files.text": "cpet_gym.files.formats.text",
    "cpet_gym.files.workbook": "cpet_gym.files.formats.workbook",
    "cpet_gym.instance": "cpet_gym.model.instance",
    "cpet_gym.limits": "cpet_gym.support.limits",
    "cpet_gym.problem": "cpet_gym.model.problem",
    "cpet_gym.replay": "cpet_gym.instances.replay",
    "cpet_gym.strength": "cpet_gym.stats.strength",
    "cpet_gym.task": "cpet_gym.tasks.rules",
    "cpet_gym.tasks.core": "cpet_gym.envs.base",
    "cpet_gym.tasks.laws": "cpet_gym.tasks.instances",
    "cpet_gym.tasks.quick": "cpet_gym.tasks.observation",
    "cpet_gym.tasks.worlds": "cpet_gym.tasks.instances",
    "cpet_gym.text": "cpet_gym.support.text",
    "cpet_gym.trial_log": "cpet_gym.stats.experiment_log",
    "evaluation.analysis.advice": "evaluation.analysis.next_batch",
    "evaluation.analysis.cleaning": "evaluation.analysis.prepare",
    "evaluation.analysis.comparison": "evaluation.analysis.decide",
    "evaluation.analysis.estimates": "evaluation.analysis.fit.estimates",
    "evaluation.analysis.findings": "evaluation.analysis.present.findings",
    "evaluation.analysis.inputs": "evaluation.analysis.prepare",
    "evaluation.analysis.judgement": "evaluation.analysis.steps",
    "evaluation.analysis.notes": "evaluation.analysis.present.wording",
    "evaluation.analysis.page": "evaluation.analysis.present.page",
    "evaluation.analysis.picture": "evaluation.analysis.present.picture",
    "evaluation.analysis.regression": "evaluation.analysis.fit.regression",
    "evaluation.analysis.rollout": "evaluation.analysis.decide",
    "evaluation.analysis.rounding": "evaluation.analysis.present.wording",
    "evaluation.analysis.sandwich": "evaluation.analysis.fit.sandwich",
    "evaluation.analysis.sections": "evaluation.analysis.present.report",
    "evaluation.analysis.tables": "evaluation.analysis.present.findings",
    "evaluation.analysis.text": "evaluation.analysis.present.report",
    "evaluation.analysis.verdict": "evaluation.analysis.steps",
    "evaluation.analysis.wording": "evaluation.analysis.present.wording",
    "evaluation.bounds": "evaluation.theory.bounds",
    "evaluation.cases": "evaluation.running.preflight",
    "evaluation.contenders": "evaluation.inputs.agents",
    "evaluation.description": "evaluation.theory.description",
    "evaluation.errors": "evaluation.support.errors",
    "evaluation.floors": "evaluation.theory.floors",
    "evaluation.harness": "evaluation.running.api",
    "evaluation.inputs.members": "evaluation.inputs.lookup",
    "evaluation.libraries": "evaluation.support.libraries",
    "evaluation.outcomes": "evaluation.scores.records",
    "evaluation.plotting": "evaluation.support.plotting",
    "evaluation.results": "evaluation.scores.results",
    "evaluation.runner": "evaluation.running.scheduler",
    "evaluation.sampling": "cpet_gym.envs.sampler",
    "evaluation.scenarios": "evaluation.inputs.environments",
    "evaluation.statistics": "evaluation.scores.statistics",
    "evaluation.store.bytecode": "evaluation.store.walker",
    "evaluation.store.contents": "evaluation.store.walker",
    "evaluation.store.traits": "evaluation.store.older_marks",
    "evaluation.suites.sheets": "evaluation.suites.tables",
    "evaluation.tables": "evaluation.scores.tables",
    "evaluation.threads": "evaluation.support.threads",
    "evaluation.trial": "evaluation.running.loop",
}

NAMES = {
    "agents.inference.intervals.threshold": "agents.inference.looks:threshold",
    "agents.inference.model.covariance_root": "cpet_gym.stats.iv:covariance_root",
    "agents.phased.AGENTS": "agents.paper.known_gamma:AGENTS",
    "agents.phased.ActionElimination": "agents.paper.known_gamma:ActionElimination",
    "agents.phased.CPEG": "agents.paper.known_gamma:CPEG",
    "agents.phased.Oracle": "agents.paper.known_gamma:Oracle",
    "agents.phased.Uniform": "agents.paper.known_gamma:Uniform",
    "agents.phased.XYStatic": "agents.paper.known_gamma:XYStatic",
    "agents.registry.for_hidden_gamma": "agents.interface.base:for_hidden_gamma",
    "cpet_gym.TrialLog": "cpet_gym.stats.experiment_log:ExperimentLog",
    "cpet_gym.envs.IdentifyBest": "cpet_gym.tasks.single:IdentifyBest",
    "cpet_gym.envs.IdentifyEnv": "cpet_gym.tasks.single:IdentifyEnv",
    "cpet_gym.envs.TASKS": "cpet_gym.tasks.catalogue:TASKS",
    "cpet_gym.files.columns.Interpreter": "cpet_gym.files.rows.interpreter:Interpreter",
    "cpet_gym.files.columns.MAX_COVARIATES": "cpet_gym.files.rows.interpreter:MAX_COVARIATES",
    "cpet_gym.files.columns.MAX_STRATA": "cpet_gym.files.rows.interpreter:MAX_STRATA",
    "cpet_gym.files.columns.Meanings": "cpet_gym.files.rows.interpreter:Meanings",
    "cpet_gym.files.formats.frames.column": "cpet_gym.files.formats.frames:arrow_column",
    "cpet_gym.files.rows.decimal_marks.Readings": "cpet_gym.files.rows.decimal_marks:DecimalMarks",
    "cpet_gym.envs.base.TaskCore": "cpet_gym.envs.base:CPETEnv",
    "cpet_gym.stats.experiment_log.TrialLog": "cpet_gym.stats.experiment_log:ExperimentLog",
    "cpet_gym.tasks.instances.Worlds": "cpet_gym.tasks.instances:InstanceStack",
    "cpet_gym.tasks.observation.Evidence": "cpet_gym.tasks.observation:Standing",
    "cpet_gym.tasks.observation.QuickStanding": "cpet_gym.tasks.observation:Standing",
    "evaluation.analysis.checks.stakes": "evaluation.analysis.decide:stakes",
    "evaluation.analysis.present.report.titled": "evaluation.support.tables:after_a_gap",
    "evaluation.analysis.steps.MOST_PAIRED": "evaluation.analysis.fit.estimates:MOST_PAIRED",
    "evaluation.analysis.steps.judge": "evaluation.analysis.steps:conclude",
    "evaluation.engines.Task": "evaluation.running.workload:Workload",
    "evaluation.engines.jobs.Task": "evaluation.running.workload:Workload",
    "evaluation.inputs.agents.resolve": "evaluation.inputs.agents:resolve_agent",
    "evaluation.inputs.agents.resolve_all": "evaluation.inputs.agents:resolve_agents",
    "evaluation.inputs.environments.resolve": "evaluation.inputs.environments:resolve_environment",
    "evaluation.running.loop.attempt_trials": "evaluation.running.trials:attempt_trials",
    "evaluation.running.loop.prepare": "evaluation.running.trials:prepare",
    "evaluation.running.loop.run_trials": "evaluation.running.trials:run_trials",
    "evaluation.running.loop.trial_seeds": "evaluation.inputs.seeds:trial_seeds",
    "evaluation.running.scheduler.run": "evaluation.running.scheduler:run_cases",
    "evaluation.scores.tables.Sheet": "evaluation.support.tables:Table",
    "evaluation.scores.tables.plain": "evaluation.support.tables:plain",
    "evaluation.scores.tables.sheet_tables": "evaluation.support.tables:stacked",
    "evaluation.scores.tables.summary_sheets": "evaluation.scores.tables:case_summaries",
    "evaluation.scores.tables.table": "evaluation.support.tables:grid",
    "evaluation.store.fingerprints.of_agents": "evaluation.store.resuming:of_agents",
    "evaluation.store.older_marks.digest": "evaluation.store.sources:digest",
    "evaluation.store.older_marks.imported_files": "evaluation.store.sources:imported_files",
    "evaluation.store.older_marks.neighbours": "evaluation.store.sources:neighbours",
    "evaluation.store.walker.Reader": "evaluation.store.walker:Walker",
    "evaluation.store.walker.set_by_reset": "evaluation.store.older_marks:set_by_reset",
    "evaluation.suites.own.own_sheets": "evaluation.suites.own:own_tables",
    "evaluation.suites.tables.board_sheet": "evaluation.suites.tables:board_table",
    "evaluation.suites.tables.board_sheets": "evaluation.suites.tables:board_tables",
    "evaluation.suites.tables.case_sheets": "evaluation.suites.tables:case_tables",
}
"""Each key starts with the present name of the module that offered it."""


def forward(module: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that has lost a name or a submodule."""

    def find(name: str) -> Any:
        if (new := NAMES.get(old := f"{module}.{name}") or MODULES.get(old)) is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return pkgutil.resolve_name(new)

    return find


class _Alias(MetaPathFinder, Loader):
    """Gives the new module itself under the old name, so that both share one state."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        # A user's own package may be called `agents` or `evaluation`. Only ours forward.
        parent = vars(sys.modules[name.rpartition(".")[0]]) if name in MODULES else {}
        ours = getattr(parent.get("__getattr__"), "__module__", None) == __name__
        return ModuleSpec(name, self) if ours else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MODULES[module.__name__])


sys.meta_path.insert(0, _Alias())
