"""The table of preprocessing steps. Imports no NumPy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class PreprocStep:
    """One row of the table of steps.

    Attributes
    ----------
    interface, inputs
        Names the `Step` that does the work, and gives what it needs to do this step.
    sentences
        For the methods text, by each name under which the interface records the step. A work of
        the bibliography is cited as ``[@key]``.
    default
        It runs on raw input that allows it, unless other steps are asked for.
    instead_of
        A step with which it cannot be combined.
    requires
        Names a function that raises unless the step can run on this machine.
    needs
        Names a function of a source and its overrides that raises unless they allow the step.
    also_takes
        Later steps that its interface takes too, as its input ``steps``, where they are chosen.
    uses_phase, uses_reverse
        It reads the phase images where there are any; it needs a field map.
    changes_outline
        A computed brain mask is computed again after it.
    """

    interface: str
    sentences: Mapping[str, str]
    inputs: Mapping[str, Any] = field(default_factory=dict)
    default: bool = False
    instead_of: str | None = None
    requires: str | None = None
    needs: str | None = None
    also_takes: tuple[str, ...] = ()
    uses_phase: bool = False
    uses_reverse: bool = False
    changes_outline: bool = False


#: The row that stands for the user's own commands, which ``--preproc`` cannot name.
HOOK = "hook"

#: Stands for the sentence of ``distortion`` where the field map was no echo-planar scan.
GRADIENT_ECHO_SENTENCE = (
    "Susceptibility distortion was corrected, with its Jacobian, by a gradient-echo field map that "
    "was smoothed and rigidly aligned with the series."
)
#: Stands for the sentence of ``motion`` where each slice had its own inversion time.
SLICE_MOTION_SENTENCE = (
    "Head motion was estimated for each acquired volume against a slice-by-slice prediction, and "
    "each sorted volume was reconstructed once from its slices in their own poses."
)
_RESAMPLED = "; each volume was resampled once and its b-vector rotated with it."

#: In the order in which they run: what needs untouched voxels comes first.
STEPS = {
    "denoise": PreprocStep(
        ".interfaces.preproc:Denoise",
        {
            "denoise": "The images were denoised by MP-PCA [@veraart2016], without phase images.",
            "denoise-complex": "Magnitude and phase were combined, each slice's smooth background "
            "phase was removed, and the real part was denoised by MP-PCA [@veraart2016].",
        },
        uses_phase=True,
    ),
    HOOK: PreprocStep(
        ".interfaces.preproc:RunHook",
        {HOOK: "The images were passed through {programs}."},
        changes_outline=True,
    ),
    "topup": PreprocStep(
        ".interfaces.topup:CorrectDistortion",
        {
            "topup": "Susceptibility distortion was corrected from reverse-phase-encoded images "
            "with FSL's topup and applytopup [@andersson2003; @jenkinson2012]."
        },
        requires=".interfaces.topup:check_fsl",
        needs=".engine.availability:check_topup",
        uses_reverse=True,
        changes_outline=True,
    ),
    "distortion": PreprocStep(
        ".interfaces.correction:CorrectGeometry",
        {
            "distortion": "Susceptibility distortion was corrected, with its Jacobian, by the "
            "field that best matched images of opposite phase encoding [@andersson2003]."
        },
        default=True,
        instead_of="topup",
        needs=".engine.availability:check_distortion",
        also_takes=("eddy", "motion"),
        uses_reverse=True,
        changes_outline=True,
    ),
    "eddy": PreprocStep(
        ".interfaces.correction:CorrectGeometry",
        {
            "eddy": "Eddy currents were corrected as a shift along the phase-encoding axis, "
            "quadratic in space and linear in the diffusion gradient."
        },
        default=True,
        instead_of="motion-mi",
        needs=".io.bids.encoding:check_eddy",
        also_takes=("motion",),
    ),
    "motion": PreprocStep(
        ".interfaces.preproc:CorrectMotion",
        {
            "motion": "Head motion was corrected by rigidly registering each volume to a "
            f"prediction of it from the other volumes{_RESAMPLED}"
        },
        inputs={"method": "motion"},
        default=True,
    ),
    "motion-mi": PreprocStep(
        ".interfaces.preproc:CorrectMotion",
        {
            "motion-mi": "Head motion was corrected by rigid registration with mutual information "
            "[@viola1997], first among the volumes that share a gradient and then between "
            f"gradients{_RESAMPLED}"
        },
        inputs={"method": "motion-mi"},
        instead_of="motion",
    ),
}
