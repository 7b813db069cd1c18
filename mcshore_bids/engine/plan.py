"""Deciding what a participant run will do, and finding every problem before it starts."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from nipype.pipeline.engine import Workflow

from mcshore_bids.checks.support import check_support
from mcshore_bids.engine.availability import check_step, possible_steps, report_fieldmaps
from mcshore_bids.engine.log import log_topic
from mcshore_bids.engine.preflight import warn_of_unused_options
from mcshore_bids.errors import InputError, InputErrors, MCShoreError, ModelError
from mcshore_bids.interfaces import FitModel
from mcshore_bids.interfaces.account import collect_notices, explain
from mcshore_bids.io.atlases.jhu import find_jhu
from mcshore_bids.io.atlases.own import OwnLabels
from mcshore_bids.io.bids.anatomy import find_own_labels
from mcshore_bids.io.bids.discovery import NoScans, find_sources
from mcshore_bids.io.bids.encoding import has_both_polarities
from mcshore_bids.io.bids.fieldmaps import describe_fieldmap
from mcshore_bids.io.bids.reading import Inspection, Overrides, inspect_source
from mcshore_bids.io.bids.source import Source
from mcshore_bids.io.derivatives.dataset import bids_uri, dataset_links
from mcshore_bids.io.derivatives.naming import Destination
from mcshore_bids.io.derivatives.record import Notice, Record
from mcshore_bids.machine import available_memory_mb
from mcshore_bids.model.acquisition import Acquisition
from mcshore_bids.model.methods import Method
from mcshore_bids.model.selection import resolve_method
from mcshore_bids.model.slice_groups import check_groups
from mcshore_bids.planning.bound import describe_free_water
from mcshore_bids.settings import ATLASES, RESULT_KEYS, Settings
from mcshore_bids.steps import HOOK, STEPS
from mcshore_bids.tables import resolve
from mcshore_bids.workflows import init_series_wf
from mcshore_bids.workflows.regions import needs_template
from mcshore_bids.workflows.wiring import BASE_GB, USUAL_SERIES_GB

logger = logging.getLogger(__name__)

#: Further copies of the float32 series that are in memory while its phase is used.
_COPIES_FOR_PHASE = 2.0


@dataclass
class SourcePlan:
    """What will be done with one source, or why nothing can be.

    Attributes
    ----------
    settings
        With the default of `preproc` applied.
    methods
        Each ``--method`` and what it means for this acquisition, without repeats.
    fits
        For each of those, its volumes and its radial order in words.
    acquisition
        Of the series, once it has been read.
    """

    source: Source
    settings: Settings
    methods: dict[str, Method] = field(default_factory=dict)
    found: list[str] = field(default_factory=list)
    memory_mb: int = round(1000 * BASE_GB)
    notices: list[Notice] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    series_gb: float = USUAL_SERIES_GB
    fits: list[str] = field(default_factory=list)
    own_labels: list[OwnLabels] = field(default_factory=list)
    acquisition: Acquisition | None = None

    @property
    def overrides(self) -> Overrides:
        """What the user said of the acquisition."""
        return Overrides.of(self.settings)

    @property
    def steps(self) -> tuple[str, ...]:
        """The built-in preprocessing steps."""
        return self.settings.preproc_steps(self.source.preprocessed)

    def destination(self, *keys: str) -> Destination:
        """Return where derivatives go whose sidecars list the settings named by `keys`."""
        source, settings = self.source, self.settings
        links = dataset_links(settings.bids_dir, settings.derivatives)
        inputs = [*source.images, *([source.mask] if source.mask else [])]
        return Destination(
            settings.output_dir,
            dict(source.entities),
            sources=tuple(bids_uri(path, links) for path in inputs),
            metadata={"Settings": settings.to_dict(keys)} if keys else {},
            fieldmaps=tuple(bids_uri(s.image, links) for scans in source.fieldmaps for s in scans),
        )

    def workflow(self, name: str = "source_wf") -> Workflow:
        """Build the series' workflow and set its inputs, as any user of the builders would."""
        workflow = init_series_wf(
            self.settings,
            self.destination(),
            name=name,
            series_gb=self.series_gb,
            models=self.methods,
            own_labels=self.own_labels,
        )
        inputs = workflow.get_node("inputnode").inputs
        inputs.source = self.source
        if self.source.mask:
            inputs.mask_file = str(self.source.mask)
        return workflow

    def describe(self) -> list[str]:
        """Say what was found, how it was read and what would run."""
        if self.errors:
            return [*self.found, *(f"problem: {error}" for error in self.errors)]
        settings = self.settings
        hooks, atlases = [f"hook `{hook}`" for hook in settings.preproc_hooks], settings.atlases
        steps = [
            ", ".join(hooks) if s == HOOK else s
            for s in settings.all_steps(self.source.preprocessed)
        ]
        if atlases is None:
            atlases = ATLASES if find_jhu(settings.atlas_dir) else ("tissue",)
        labels = [settings.atlas_labels.name] if settings.atlas_labels else []
        return [
            *self.found,
            *(f"field map: {describe_fieldmap(scans)}" for scans in self.source.fieldmaps[:1]),
            f"preprocessing: {', '.join(steps) or 'none'}",
            f"models: tensor, {', '.join(method.title for method in self.methods.values())}",
            *self.fits,
            *([describe_free_water(self.acquisition, settings.fit)] if self.acquisition else []),
            f"atlases: {', '.join([*atlases, *labels]) or 'none'}",
            *(own.describe() for own in self.own_labels),
            *(f"also in space: {space}" for space in settings.output_spaces),
            f"memory: about {self.memory_mb} MB",
            f"output: {self.destination().path('*', '')}",
        ]

    def record(self) -> Record:
        """Return the source's record as it stands before any stage has run."""
        return Record(
            path=self.destination().record_path,
            entities=dict(self.source.entities),
            status="failed" if self.errors else "running",
            inputs=tuple(str(path) for path in self.source.images),
            models={method.label: method.title for method in self.methods.values()},
            settings=self.settings.to_dict(RESULT_KEYS),
            notices=tuple(self.notices),
            errors=tuple(self.errors),
        )


@dataclass
class SubjectPlan:
    """A subject's sources, and the problems that belong to none of them."""

    label: str
    sources: list[SourcePlan] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    @property
    def usable(self) -> list[SourcePlan]:
        """The sources that passed the checks."""
        return [plan for plan in self.sources if not plan.errors]

    @property
    def problems(self) -> list[str]:
        """Everything that is wrong with the subject's inputs."""
        errors = [*self.errors, *(error for plan in self.sources for error in plan.errors)]
        return list(dict.fromkeys(errors))


def plan_subjects(
    settings: Settings, subjects: Sequence[str], filters: dict[str, Any] | None
) -> list[SubjectPlan]:
    """Find and check the inputs of each subject, from headers and tables alone.

    A subject with no matching scan is skipped, unless it was asked for by name.
    """
    plans, absent = [], []
    for label in subjects:
        plan, notices = SubjectPlan(label), list[Notice]()
        sources: list[Source] = []
        with _noting(plan.errors), log_topic(f"sub-{label}"), collect_notices(notices):
            try:
                sources = find_sources(
                    settings.bids_dir,
                    label,
                    sessions=settings.session_labels,
                    # As in fMRIPrep, a later dataset takes precedence.
                    derivatives=settings.derivatives[::-1],
                    filters=filters,
                    join=settings.join,
                    reversed_only="topup" in (settings.preproc or ()),
                    b0_threshold=settings.b0_threshold,
                )
            except NoScans as error:
                absent.append(error)
                if not settings.participant_labels:
                    continue
                raise
        plan.sources = [_plan_source(settings, source, notices) for source in sources]
        plans.append(plan)
    if len(absent) == len(subjects):
        raise InputErrors(absent)
    if not settings.participant_labels:
        for reason in absent:
            logger.warning("Skipped: %s", reason)
    return plans


def _plan_source(settings: Settings, source: Source, notices: list[Notice]) -> SourcePlan:
    steps = settings.preproc_steps(source.preprocessed)
    plan = SourcePlan(source, settings, notices=list(notices))
    with log_topic(source.name), collect_notices(plan.notices):
        for step in steps if settings.preproc else ():
            with _noting(plan.errors):
                check_step(step, source, plan.overrides)
        with _noting(plan.errors):
            steps = steps if settings.preproc else possible_steps(steps, source, plan.overrides)
        if (
            settings.preproc is not None
            and source.fieldmaps
            and not {"distortion", "topup"} & {*steps}
        ):
            name = describe_fieldmap(source.fieldmaps[0])
            logger.info(
                "The field map %s is not used, since --preproc leaves out distortion.", name
            )
        plan.settings = replace(settings, preproc=steps)
        _settle_fieldmaps(plan)
        _remark_on_distortion(plan)
        _remark_on_sessions(plan)
        with _noting(plan.errors):
            inspection = inspect_source(source, plan.overrides)
            plan.found, plan.acquisition = inspection.describe(), inspection.acquisition
            _choose_methods(plan, inspection)
            _check_memory(plan, inspection)
        with _noting(plan.errors):
            plan.own_labels = find_own_labels(
                source,
                [*settings.derivatives[::-1], settings.bids_dir],
                settings.own_atlases,
                subjects_dir=settings.fs_subjects_dir,
                lesions=needs_template(settings),
            )
    plan.errors = list(dict.fromkeys(plan.errors))
    return plan


def _settle_fieldmaps(plan: SourcePlan) -> None:
    """Say which field map is used. If no step takes one, it is no input of the series."""
    source = plan.source
    if any(STEPS[step].uses_reverse for step in plan.steps):
        if not plan.errors:
            report_fieldmaps(source)
        if not has_both_polarities(source.scans):
            return
    plan.source = replace(source, reverse=(), fieldmaps=())


def _remark_on_distortion(plan: SourcePlan) -> None:
    source = plan.source
    if "distortion" in plan.steps:
        if source.mask:
            logger.info("Distortion is corrected, so the given mask must fit the corrected images.")
        if plan.settings.preproc_hooks:
            logger.info("If a hook corrects distortion, leave that step out with --preproc.")
    elif not source.preprocessed and len({s.entities.get("dir") for s in source.scans}) > 1:
        logger.warning(
            "Images that differ in dir- are fitted as one series without the step distortion. If "
            "their phase encodings differ, their voxels do not show the same tissue."
        )


def _remark_on_sessions(plan: SourcePlan) -> None:
    sessions = {scan.entities.get("ses") for scan in plan.source.scans}
    if len(sessions) > 1 and not {"motion", "motion-mi"} & {*plan.steps}:
        logger.warning(
            "Images of %d sessions are fitted as one series without the step motion. Unless they "
            "were registered to each other before, their voxels do not show the same tissue.",
            len(sessions),
        )


def _choose_methods(plan: SourcePlan, inspection: Inspection) -> None:
    for name in plan.settings.methods:
        try:
            method = resolve_method(inspection.acquisition, name, plan.settings.fit)
            if inspection.slices and not inspection.slices.is_uniform:
                check_groups(inspection.slices, name, plan.settings.fit)
        except ModelError as error:
            plan.errors.append(str(InputError(plan.source.images[0], str(error))))
        else:
            if method not in plan.methods.values():
                plan.methods[name] = method
    if not plan.errors:
        warn_of_unused_options(plan.settings.fit, plan.methods.values())
        plan.fits = check_support(inspection.acquisition, plan.methods, plan.settings.fit)


def _check_memory(plan: SourcePlan, inspection: Inspection) -> None:
    steps = [STEPS[name] for name in plan.settings.all_steps(plan.source.preprocessed)]
    copies = max(stage.copies for stage in [FitModel, *(resolve(s.interface) for s in steps)])
    if plan.source.has_phase and any(step.uses_phase for step in steps):
        copies += _COPIES_FOR_PHASE
    plan.series_gb = inspection.nbytes / 1e9
    plan.memory_mb = round(1000 * (BASE_GB + copies * plan.series_gb))
    needs, limit = f"needs about {plan.memory_mb} MB of memory", plan.settings.mem_mb
    if limit is not None and plan.memory_mb > limit:
        cause = f"it {needs}, and --mem allows {limit} MB"
        raise InputError(plan.source.images[0], cause, "Raise --mem.")
    if limit is None and plan.memory_mb > (available := available_memory_mb()):
        logger.warning("The series %s, and this job may use %d MB.", needs, available)


@contextmanager
def _noting(errors: list[str]) -> Iterator[None]:
    """Add a failure to `errors` and go on, so that one bad subject never stops the others."""
    try:
        yield
    except InputErrors as problems:
        errors.extend(map(str, problems.errors))
    except Exception as error:
        if not isinstance(error, MCShoreError):
            logger.debug("A check failed.", exc_info=True)
        errors.append(explain(error))
