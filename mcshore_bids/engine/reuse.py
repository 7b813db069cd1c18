"""Skipping a finished series, whose work folder may be gone.

Nipype's hash of a node's inputs decides what is computed again. It lies in the work folder, which
is emptied on success, so the record keeps one digest of those hashes and of the derivatives.
"""

import hashlib
from dataclasses import replace

from nipype.pipeline.engine import Workflow, generate_expanded_graph

from mcshore_bids.errors import InputError
from mcshore_bids.interfaces.base import Stage
from mcshore_bids.io.derivatives.record import Record
from mcshore_bids.io.formats.text import stamp


def hash_inputs(workflow: Workflow) -> str:
    """Digest Nipype's hash of each stage: the version, the settings and the input files' stamps."""
    # Expanding hands the values of each inputnode to its stages, as running does.
    graph = generate_expanded_graph(workflow._create_flat_graph())
    stages = [node for node in graph if isinstance(node.interface, Stage)]
    return _digest(sorted((n.fullname, n.inputs.get_hashval("timestamp")[1]) for n in stages))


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
