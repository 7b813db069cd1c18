"""The builders of release 0.1, which took the BIDS App's plan of a series, and 0.2's plugin."""

import logging
from collections.abc import Callable

from nipype.pipeline.engine import Node, Workflow
from nipype.pipeline.plugins import LinearPlugin

from mcshore_bids.compat.arguments import give_source
from mcshore_bids.engine.plan import SourcePlan
from mcshore_bids.workflows.fit import init_method_wf
from mcshore_bids.workflows.participant import init_prepare_wf
from mcshore_bids.workflows.wiring import Wiring


def init_source_wf(plan: SourcePlan, *, name: str = "source_wf") -> Workflow:
    """Return `init_series_wf` with the inputs of a planned series set."""
    return plan.workflow(name)


def init_scan_wf(plan: SourcePlan, *, name: str = "scan_wf") -> Workflow:
    """Return the part of `init_source_wf` that gives ``series_file`` and ``mask_file``."""
    return give_source(init_prepare_wf(_wiring(plan), name), plan.source)


def init_model_wf(plan: SourcePlan, choice: str) -> Workflow:
    """Return the part of `init_source_wf` that fits one ``--method``."""
    first = choice == next(iter(plan.methods))
    return init_method_wf(_wiring(plan), choice, plan.methods[choice], first=first)


def _wiring(plan: SourcePlan) -> Wiring:
    return Wiring(Workflow("planned"), plan.settings, plan.destination(), plan.series_gb)


def hold_back_notices() -> None:
    """Keep this process' notices out of the console's log."""
    for handler in logging.getLogger("mcshore_bids").handlers:
        if isinstance(handler, logging.StreamHandler):
            handler.addFilter(lambda record: record.levelno == logging.DEBUG)


class OverlapPlugin(LinearPlugin):
    """Runs the stages in order, and reports each to `notify`."""

    def __init__(self, threads: int, notify: Callable[[Node, str], None]) -> None:
        super().__init__({"status_callback": notify})
