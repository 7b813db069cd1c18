"""FreeSurfer's ``aparc+aseg``: where it lies, and the names of its labels."""

from pathlib import Path

APARC_ASEG = "aparc+aseg"

#: The images of a ``mri`` folder that share the labels' grid, least processed first.
_T1_IMAGES = ("orig.mgz", "nu.mgz", "T1.mgz", "norm.mgz", "brain.mgz")
# The numbers and names are those of FreeSurferColorLUT.txt in FreeSurfer 7.
_MIDLINE = {
    14: "3rd-Ventricle",
    15: "4th-Ventricle",
    16: "Brain-Stem",
    24: "CSF",
    72: "5th-Ventricle",
    77: "WM-hypointensities",
    80: "non-WM-hypointensities",
    85: "Optic-Chiasm",
    251: "CC_Posterior",
    252: "CC_Mid_Posterior",
    253: "CC_Central",
    254: "CC_Mid_Anterior",
    255: "CC_Anterior",
}
_LEFT_AND_RIGHT = {
    "Cerebral-White-Matter": (2, 41),
    "Cerebral-Cortex": (3, 42),
    "Lateral-Ventricle": (4, 43),
    "Inf-Lat-Vent": (5, 44),
    "Cerebellum-White-Matter": (7, 46),
    "Cerebellum-Cortex": (8, 47),
    "Thalamus": (10, 49),
    "Caudate": (11, 50),
    "Putamen": (12, 51),
    "Pallidum": (13, 52),
    "Hippocampus": (17, 53),
    "Amygdala": (18, 54),
    "Accumbens-area": (26, 58),
    "VentralDC": (28, 60),
    "undetermined": (29, 61),
    "vessel": (30, 62),
    "choroid-plexus": (31, 63),
    "WM-hypointensities": (78, 79),
    "non-WM-hypointensities": (81, 82),
}
#: The Desikan-Killiany regions, numbered from 1000 on the left and from 2000 on the right.
_CORTEX = """
    unknown bankssts caudalanteriorcingulate caudalmiddlefrontal corpuscallosum cuneus entorhinal
    fusiform inferiorparietal inferiortemporal isthmuscingulate lateraloccipital
    lateralorbitofrontal lingual medialorbitofrontal middletemporal parahippocampal paracentral
    parsopercularis parsorbitalis parstriangularis pericalcarine postcentral posteriorcingulate
    precentral precuneus rostralanteriorcingulate rostralmiddlefrontal superiorfrontal
    superiorparietal superiortemporal supramarginal frontalpole temporalpole transversetemporal
    insula
"""


def aparc_aseg_names() -> dict[int, str]:
    """Return the name of each label."""
    names = dict(_MIDLINE)
    for name, (left, right) in _LEFT_AND_RIGHT.items():
        names |= {left: f"Left-{name}", right: f"Right-{name}"}
    for number, name in enumerate(_CORTEX.split()):
        names |= {1000 + number: f"ctx-lh-{name}", 2000 + number: f"ctx-rh-{name}"}
    return names


def find_aparc_aseg(subjects_dir: Path, subject: str, session: str | None) -> Path | None:
    """Find a subject's labels: a session's longitudinal run, else its own, else the subject's.

    Failing all of those, the first of its other sessions is taken.
    """
    name, ses = f"sub-{subject}", f"ses-{session}"
    folders = [f"{name}_{ses}.long.*", f"{name}_{ses}", f"{name}/{ses}"] if session else []
    patterns = (
        f"{folder}/mri/{APARC_ASEG}.mgz" for folder in [*folders, name, subject, f"{name}_ses-*"]
    )
    return next((path for each in patterns for path in sorted(subjects_dir.glob(each))), None)


def find_t1(labels: Path) -> Path | None:
    """Find the T1-weighted image that lies beside FreeSurfer's labels."""
    return next(filter(Path.is_file, map(labels.with_name, _T1_IMAGES)), None)
