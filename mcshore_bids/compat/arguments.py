"""The argument ``source`` of the builders, which ``inputnode.source`` supersedes."""

from dataclasses import replace

from nipype.interfaces.base import Undefined
from nipype.pipeline.engine import Workflow

from mcshore_bids.io.bids.source import Source
from mcshore_bids.settings import Settings


def settings_for_source(settings: Settings, source: Source | None) -> Settings:
    """Apply the default of ``preproc``, which is none for a series that was preprocessed."""
    if source is None:
        return settings
    return replace(settings, preproc=settings.preproc_steps(source.preprocessed))


def give_source(workflow: Workflow, source: Source | None) -> Workflow:
    """Set ``source`` on the workflow's own nodes that take it, and its mask with it."""
    for name in (name for name in workflow.list_node_names() if source and "." not in name):
        inputs = workflow.get_node(name).inputs
        if source and "source" in inputs.copyable_trait_names():
            inputs.source = source
            if name == "inputnode":
                inputs.mask_file = str(source.mask) if source.mask else Undefined
    return workflow
