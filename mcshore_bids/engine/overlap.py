"""Running the stages of one series in order, but its registration beside its fit.

Registration needs only the tensor, and can use one thread for each template. Stages change the
current folder and the log, so it gets a process of its own.
"""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import networkx as nx
from nipype.pipeline.engine import Node
from nipype.pipeline.plugins import LinearPlugin
from nipype.pipeline.plugins.base import PluginBase

from mcshore_bids.engine.log import hold_back_notices
from mcshore_bids.engine.pool import Job, Pool
from mcshore_bids.errors import MCShoreError
from mcshore_bids.interfaces import Register
from mcshore_bids.workflows.wiring import StageNode

_TEMPLATES = 2


class OverlapPlugin(PluginBase):
    """A Nipype plugin that never uses more than `threads`. `notify` is its status callback."""

    def __init__(self, threads: int, notify: Callable[[Node, str], None]) -> None:
        super().__init__()
        self._threads, self._notify = threads, notify
        self._aside = Pool(cores=min(_TEMPLATES, threads // 2), memory_mb=1)
        self._left = nx.DiGraph()
        self._errors: list[Exception] = []

    def run(self, graph: nx.DiGraph, config: Mapping[str, Any], updatehash: bool = False) -> None:
        """Run every node whose inputs could be made, then raise the first error."""
        self._left = left = graph.copy()
        register = next((node for node in graph if isinstance(node.interface, Register)), None)
        if register and self._threads > 1:
            self._run_here(nx.ancestors(left, register), config)
            if register in left:
                self._overlap({register, *nx.descendants(left, register)}, config)
        self._run_here(set(left), config)
        if self._errors:
            raise self._errors[0]

    def _overlap(self, branch: set[Node], config: Mapping[str, Any]) -> None:
        """Run what a branch can do by itself in another process, and here all that is not in it."""
        aside = {node.fullname: node for node in branch if nx.ancestors(self._left, node) <= branch}
        with self._aside as pool:
            pool.submit(Job(partial(_run_aside, self._part(aside.values()), config), 1, _TEMPLATES))
            pool.start()
            self._run_here(set(self._left) - branch, config)
            ((_, outcome),) = pool.outcomes()
        if outcome.error:
            self._errors.append(MCShoreError(outcome.error))
            self._left.remove_nodes_from(branch)
        for name, status, reused in outcome.value or ():
            aside[name].reused = reused
            self._take(aside[name], status)
            if status == "exception":
                self._errors.append(MCShoreError(f"Stage {aside[name].name} failed."))

    def _run_here(self, nodes: Collection[Node], config: Mapping[str, Any]) -> None:
        try:
            LinearPlugin({"status_callback": self._take}).run(self._part(nodes), config)
        except Exception as error:
            self._errors.append(error)

    def _part(self, nodes: Collection[Node]) -> nx.DiGraph:
        # Unlike a subgraph, a copy keeps the order of the nodes.
        part = self._left.copy()
        part.remove_nodes_from(set(part) - set(nodes))
        return part

    def _take(self, node: Node, status: str) -> None:
        if status == "start" and isinstance(node, StageNode):
            node.inputs.n_jobs = self._threads - self._aside.busy_cores
        elif status != "start" and node in self._left:
            lost = nx.descendants(self._left, node) if status == "exception" else ()
            self._left.remove_nodes_from([node, *lost])
        self._notify(node, status)


def _run_aside(
    graph: nx.DiGraph, config: Mapping[str, Any], threads: int
) -> list[tuple[str, str, bool | None]]:
    """Run some stages, and return how each ended and whether it was reused."""
    news = []

    def note(node: StageNode, status: str) -> None:
        if status == "start":
            node.inputs.n_jobs = threads
        else:
            news.append((node.fullname, status, node.reused))

    hold_back_notices()
    # The news names a stage that failed, and its account has the cause.
    with suppress(Exception):
        LinearPlugin({"status_callback": note}).run(graph, config)
    return news
