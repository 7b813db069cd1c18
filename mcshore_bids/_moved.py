"""The names of earlier releases that have moved. Each still imports, with a warning."""

import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

_ROOT = "mcshore_bids."

#: Old place to new. A module or a package takes along all that has no row of its own.
MOVED = {
    "checks.brightness:odd_brightness": "checks.brightness:brightness_outliers",
    "checks.directions:telling_volumes": "checks.directions:informative_volumes",
    "checks.gains:is_levelled": "checks.gains:is_equalised",
    "checks.gains:like_gains": "checks.gains:image_gains",
    "checks.times:OddTime": "checks.times:OutlierTime",
    "checks.times:odd_inversion_times": "checks.times:outlier_inversion_times",
    "formats": "io.derivatives.version",
    "group.design:one_spelling": "group.variables:one_spelling",
    "group.permutation": "group.bootstrap",
    "group.permutation:LEAST_SHARE": "group.bootstrap:MIN_FRACTION",
    "group.permutation:PERMUTATIONS": "group.bootstrap:RESAMPLES",
    "group.permutation:PermutationTest": "group.bootstrap:WildBootstrap",
    "group.tables:subject_confounds": "group.tables:scan_confounds",
    "imaging.correction.filters": "imaging.filters",
    "imaging.correction.guard:FURTHEST": "imaging.correction.guard:MAX_DISPLACEMENT",
    "imaging.correction.rigid:FEWEST_SLICES": "imaging.correction.rigid:MIN_SLICES",
    "imaging.correction.trajectory:UNKNOWN": "imaging.correction.trajectory:UNKNOWN_VARIANCE",
    "imaging.mapping:LEAST_SCORE": "imaging.mapping:MIN_SCORE",
    "imaging.motion": "imaging.correction",
    "imaging.motion.correction": "imaging.correction.motion",
    "imaging.motion.predictor:Predictor": "imaging.correction.predictor:VolumePredictor",
    "imaging.motion.rigid:fill_gaps": "imaging.filters:fill_gaps",
    "imaging.motion.rigid:for_each_batch": "imaging.correction.batches:for_each_batch",
    "imaging.motion.rigid:realign": "imaging.correction.resampling:realign",
    "imaging.registration:obstacle": "imaging.registration:why_unregistrable",
    "interfaces.base:stamp": "io.formats.text:stamp",
    "io.atomic": "io.formats.atomic",
    "io.columns": "io.derivatives.columns",
    "io.dataset": "io.derivatives.dataset",
    "io.derivatives:Destination": "io.derivatives.naming:Destination",
    "io.derivatives:Metadata": "io.derivatives.naming:Metadata",
    "io.derivatives:join_entities": "io.derivatives.naming:join_entities",
    "io.derivatives:sibling": "io.derivatives.naming:sibling",
    "io.discovery": "io.bids.discovery",
    "io.fieldmaps": "io.bids.fieldmaps",
    "io.frames": "io.formats.frames",
    "io.gradients": "io.formats.gradients",
    "io.group": "group.tables",
    "io.group:Scan": "group.tables:SeriesResults",
    "io.hooks": "interfaces.hooks",
    "io.images": "io.formats.images",
    "io.importing": "io.bids.importing",
    "io.jhu": "io.atlases.jhu",
    "io.jhu_install": "io.atlases.jhu_install",
    "io.joining": "io.bids.joining",
    "io.labels": "io.atlases.labels",
    "io.layout": "io.bids.layout",
    "io.limits": "io.formats.limits",
    "io.maps": "model.maps",
    "io.maps:describe": "model.maps:describe_map",
    "io.nifti": "io.formats.nifti",
    "io.numbers": "io.formats.numbers",
    "io.participants": "io.bids.participants",
    "io.phase": "io.bids.phase",
    "io.problems": "errors",
    "io.protocol": "io.formats.protocol",
    "io.raw": "io.bids.raw",
    "io.reading": "io.bids.reading",
    "io.reading:describe": "io.bids.reading:describe_acquisition",
    "io.record": "io.derivatives.record",
    "io.scans": "io.bids.scans",
    "io.sidecars": "io.bids.sidecars",
    "io.source": "io.bids.source",
    "io.source:Scan": "io.bids.source:ImageFiles",
    "io.store": "io.formats.store",
    "io.templates": "io.atlases.templates",
    "io.text": "io.formats.text",
    "io.timings": "io.formats.timings",
    "io.units": "io.formats.units",
    "io.validator": "io.bids.validator",
    "model.comparison": "model.methods.comparison",
    "model.flags:disqualifying": "model.maps:disqualifying",
    "model.joint": "model.methods.joint",
    "model.joint.solver:Solver": "model.methods.joint.solver:GaussNewton",
    "model.methods.joint.scatter": "model.methods.joint.noise_estimation",
    "model.methods.joint.scatter:LEAST_SIGMA": "model.methods.joint.noise_estimation:MIN_SIGMA",
    "model.methods.joint.scatter:Scatter": (
        "model.methods.joint.noise_estimation:ResidualStatistics"
    ),
    "model.methods.joint.scatter:measure_scatter": (
        "model.methods.joint.noise_estimation:residual_statistics"
    ),
    "model.methods.joint.solver:Round": "model.methods.joint.solver:Iteration",
    "model.normal": "model.least_squares",
    "model.options:METHODS": "model.methods:METHODS",
    "model.options:Method": "model.methods:Method",
    "model.options:SHORE": "model.methods:SHORE",
    "model.options:TAKEN_BY": "model.methods:TAKEN_BY",
    "model.options:unused_options": "model.methods:unused_options",
    "model.paper": "model.methods.paper",
    "model.paper.admm:Solver": "model.methods.paper.admm:ADMM",
    "model.paper.blocks:Group": "model.methods.paper.blocks:BlockGroup",
    "model.paper.estimator:Compartments": "model.methods.paper.estimator:SparseCompartments",
    "model.residuals": "model.estimate",
    "model.scan": "model.fit_data",
    "model.scan:Scan": "model.fit_data:FitData",
    "model.support": "model.identifiability",
    "model.survey": "model.initial_fit",
    "model.survey:survey": "model.initial_fit:initial_fit",
    "reports.drawings:brain_mask": "reports.drawings:mask_outline",
    "reports.outputs:read_volume": "reports.outputs:read_stored",
    "workflows.group": "engine.group",
    "workflows.log": "engine.log",
    "workflows.log:speaking_of": "engine.log:log_topic",
    "workflows.log:tame_libraries": "engine.log:quiet_libraries",
    "workflows.plan": "engine.plan",
    "workflows.plugin": "engine.plugin",
    "model.maps:INDICES": "model.indices:INDICES",
    "reports.diagnostics:OddTime": "checks.times:OutlierTime",
    "reports.diagnostics:odd_inversion_times": "checks.times:outlier_inversion_times",
    "reports.set_aside": "reports.dropouts",
    "reports.dropouts:slices_table": "reports.diagnostics:slices_table",
    "workflows.pool": "engine.pool",
    "workflows.preload": "engine.preload",
    "workflows.preproc:check_preproc": "engine.preflight:check_preproc",
    "workflows.regions:check_atlases": "engine.preflight:check_atlases",
    "workflows.reuse": "engine.reuse",
    "workflows.runner": "engine.runner",
    "workflows.source": "engine.source",
    "workflows.study": "engine.study",
    "workflows.unused": "engine.preflight",
    "engine.log:hold_back_notices": "compat.plans:hold_back_notices",
    "engine.overlap": "compat.plans",
    "interfaces.account:KEPT": "compat.fields:KEPT",
    "interfaces.availability": "engine.availability",
    "interfaces.base:destination_trait": "compat.fields:destination_trait",
    "io.bids.fieldmaps:ReversePair": "compat.readers:ReversePair",
    "io.bids.fieldmaps:check_distortion": "engine.availability:check_distortion",
    "io.bids.fieldmaps:find_reverse": "compat.readers:find_reverse",
    "io.bids.fieldmaps:inspect_reverse": "compat.readers:inspect_reverse",
    "io.bids.fieldmaps:load_reverse": "compat.readers:load_reverse",
    "io.bids.fieldmaps:load_reversed_series": "compat.readers:load_reversed_series",
    "io.bids.series_files:check_series": "compat.readers:check_series",
    "io.bids.series_files:read_source": "io.bids.reading:load_series",
}


def _new_module(old: str) -> str | None:
    holders = [key for key in MOVED if f"{old}.".startswith(f"{key}.")]
    key = max(holders, key=len, default=None)
    return key and MOVED[key] + old.removeprefix(key)


def _moved_names(module: str) -> list[str]:
    return [key.partition(":")[2] for key in MOVED if key.startswith(f"{module}:")]


def _warn(old: str, new: str) -> None:
    message = f"{_ROOT}{old} has moved to {_ROOT}{new}".replace(":", ".")
    warnings.warn(message, DeprecationWarning, stacklevel=3)


def _forward(module: str, name: str) -> Any:
    """Serve as the ``__getattr__`` of an old place."""
    home = _new_module(module)
    if home and name == "__all__":
        public = [key for key in vars(import_module(_ROOT + home)) if not key.startswith("_")]
        return public + _moved_names(module)
    if home and _new_module(f"{module}.{name}") != f"{home}.{name}":
        return import_module(f"{_ROOT}{module}.{name}")
    new = MOVED.get(f"{module}:{name}", home and f"{home}:{name}")
    if not new or name.startswith("__"):
        raise AttributeError(f"module {_ROOT + module!r} has no attribute {name!r}")
    place, _, attribute = new.partition(":")
    value = getattr(import_module(_ROOT + place), attribute)
    if isinstance(value, ModuleType) and value.__name__ == f"{_ROOT}{home}.{name}":
        return import_module(f"{_ROOT}{module}.{name}")
    _warn(f"{module}:{name}", new)
    return value


class _Loader(SourceFileLoader):
    """Loads a module that some names have left, or stands in for one that has gone."""

    def exec_module(self, module: ModuleType) -> None:
        old = self.name.removeprefix(_ROOT)
        if new := _new_module(old):
            import_module(_ROOT + new)
            _warn(old, new)
        else:
            super().exec_module(module)
        vars(module)["__getattr__"] = partial(_forward, old)


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith(_ROOT):
            return None
        if _new_module(name.removeprefix(_ROOT)):
            return ModuleSpec(name, _Loader(name, __file__), is_package=True)
        if _moved_names(name.removeprefix(_ROOT)) and (spec := PathFinder.find_spec(name, path)):
            spec.loader = _Loader(name, str(spec.origin))
            return spec
        return None


def install() -> None:
    """Make the old places importable."""
    sys.meta_path.insert(0, _Finder)
