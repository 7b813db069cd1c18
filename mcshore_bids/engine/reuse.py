"""Deciding whether an earlier run has already done a whole source."""

import hashlib
from dataclasses import replace

from nipype.pipeline.engine import Workflow

from mcshore_bids.errors import InputError
from mcshore_bids.interfaces.base import Stage
from mcshore_bids.io.derivatives.indexes import stamp
from mcshore_bids.io.derivatives.record import Record


def hash_inputs(workflow: Workflow) -> str:
    """Digest what the stages are given: the version, the settings and the input files' stamps."""
    nodes = {name: workflow.get_node(name) for name in workflow.list_node_names()}
    return _digest(
        [
            (name, node.inputs.get_hashval(hash_method="timestamp")[1])
            for name, node in nodes.items()
            if isinstance(node.interface, Stage)
        ]
    )


def fingerprint(record: Record, inputs_hash: str) -> str:
    """Digest a source's inputs together with the present state of its derivatives."""
    return _digest([inputs_hash, *map(stamp, record.paths)])


def still_current(planned: Record, inputs_hash: str) -> Record | None:
    """Return `planned` as completed by an earlier run, if nothing has changed since."""
    try:
        earlier = Record.read(planned.path)
    except InputError:
        return None
    if not earlier.complete or earlier.fingerprint != fingerprint(earlier, inputs_hash):
        return None
    stages = tuple(replace(stage, cached=True) for stage in earlier.stages)
    of_stages = [notice for notice in earlier.notices if notice.stage]
    return replace(
        planned,
        status="complete",
        files=earlier.files,
        notices=(*planned.notices, *of_stages),
        stages=stages,
        fingerprint=earlier.fingerprint,
    )


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]
