import re
from pathlib import Path

import networkx as nx
from nipype.pipeline.engine import generate_expanded_graph

from mcshore_bids.engine.plan import plan_subjects
from mcshore_bids.interfaces import WriteDerivatives
from mcshore_bids.interfaces.base import Stage
from mcshore_bids.settings import Settings


def stage_graph(bids, **settings):
    """Which stage must precede which, without the edges that others imply."""
    (subject,) = plan_subjects(Settings(bids_dir=bids, **settings), ["01"], None)
    # As it is run: an `inputnode` would make each of its fields seem to precede all its stages.
    run = generate_expanded_graph(subject.sources[0].workflow()._create_flat_graph())
    order = nx.transitive_closure_dag(run)
    stages = [node for node in order if isinstance(node.interface, Stage)]
    stages = [node for node in stages if not isinstance(node.interface, WriteDerivatives)]
    named = nx.DiGraph((a.name, b.name) for a, b in order.subgraph(stages).edges)
    assert len(named) == len(stages)
    return nx.transitive_reduction(named)


def test_the_manual_draws_the_default_workflow(bids):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert set(re.findall(r"(\w+) --> (?=(\w+))", page)) == set(stage_graph(bids).edges)


def test_methods_share_the_tensor_and_a_spectrum_of_their_kind(bids):
    graph = stage_graph(bids, methods=("joint", "s", "wl", "relax-adc"), preproc=(), atlases=())
    after_tensor = {"spectrum_joint", "spectrum_b0", "fit_relaxadc"}
    assert set(graph["tensor"]) == after_tensor
    assert set(graph["spectrum_b0"]) == {"fit_mcshores", "fit_mcshorewl"}
