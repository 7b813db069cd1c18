"""FA, MD and kurtosis against the truth, beside the ventricles, and against DIPY in a real scan.

Run it with ``python -m benchmarks.tissue_tensor``.
"""

from typing import Any

import numpy as np
from dipy.core.gradients import gradient_table
from dipy.reconst.dki import DiffusionKurtosisModel
from dipy.reconst.dti import TensorModel
from scipy.ndimage import binary_dilation, binary_erosion

from benchmarks.common import data_folder, print_table, verdict
from mcshore_bids import Acquisition, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.io.formats.images import read_image
from mcshore_bids.model.harmonics import spiral
from mcshore_bids.model.kernel import recovery
from mcshore_bids.simulate.brain import make_brain
from mcshore_bids.simulate.protocol import stock_protocol, zebra_protocol
from mcshore_bids.simulate.signals import add_rician_noise, watson_attenuation, zeppelin_attenuation

SNR, FRACTIONS, VOXELS = 30, np.array([0, 0.25, 0.5]), 150
#: The targets: the median's error in FA, and its relative error in MD.
FA_TARGET, MD_TARGET = 0.03, 0.04
#: A voxel whose FA is off by more than this counts as speckle.
SPECKLE = 0.2
PROTOCOLS = {"ZEBRA": zebra_protocol(), "stock": stock_protocol()}


def white_matter(acquisition: Acquisition) -> dict[str, Array]:
    """Return the attenuation (voxels, volumes) of each kind of white matter, in random poses."""
    axes = np.random.default_rng(0).normal(size=(VOXELS, 3))
    across = np.cross(axes, [0, 0, 1])

    def bundle(along: Array, kappa: float) -> Array:
        sticks = watson_attenuation(acquisition, along, kappa, 2.2e-3)
        return 0.6 * sticks + 0.4 * watson_attenuation(acquisition, along, kappa, 1.8e-3, 0.7e-3)

    pools = [
        zeppelin_attenuation(acquisition, axes, *d) for d in ((1.8e-3, 8e-5), (1.4e-3, 6.5e-4))
    ]
    return {
        "One tensor": zeppelin_attenuation(acquisition, axes, 1.7e-3, 0.3e-3),
        "Two Gaussian pools": 0.55 * pools[0] + 0.45 * pools[1],
        "Sticks, κ = 16": bundle(axes, 16),
        "Sticks, κ = 4": bundle(axes, 4),
        "Sticks, κ = 16, crossing at 90°": (bundle(axes, 16) + bundle(across, 16)) / 2,
    }


def true_values() -> dict[str, tuple[float, float, float]]:
    """Return FA and MD from DIPY's tensor at b = 5 s/mm², and MK from its kurtosis fit to 2000."""

    def fits(model: Any, *shells: float) -> dict[str, Any]:
        bvals = np.r_[0, np.repeat(shells, 60)]
        bvecs = np.vstack([[0, 0, 0], *[spiral(60)] * len(shells)])
        fitter = model(gradient_table(bvals, bvecs=bvecs, b0_threshold=0))
        signals = white_matter(Acquisition(bvals, bvecs, b0_threshold=0))
        return {name: fitter.fit(signal[0]) for name, signal in signals.items()}

    tensors, kurtoses = fits(TensorModel, 5), fits(DiffusionKurtosisModel, 1000, 2000)
    return {name: (fit.fa, fit.md, float(kurtoses[name].mk())) for name, fit in tensors.items()}


def accuracy(label: str, acquisition: Acquisition) -> list[list[object]]:
    """Give each tissue's worst error of the median, over the fractions of free water."""
    tissue, water = recovery(acquisition, np.array([0.85, 4.0]), 1.0)
    water, fraction = water * np.exp(-3e-3 * acquisition.bvals), FRACTIONS[:, None, None]
    cases = white_matter(acquisition)
    signals = [(1 - fraction) * tissue * each + fraction * water for each in cases.values()]
    noisy = add_rician_noise(100 * np.array([*signals, water + 0 * signals[0]]), 100 / SNR, 0)
    iew = MCShoreModel(acquisition).fit(noisy).iew
    medians = np.median([iew.fa()[:-1], iew.md()[:-1], iew.mk()[:-1]], axis=-1).swapaxes(0, 1)
    rows = []
    for (name, truth), (fa, md, mk) in zip(true_values().items(), medians, strict=True):
        errors = [max(e, key=abs) for e in (fa - truth[0], md / truth[1] - 1, mk - truth[2])]
        met = abs(errors[0]) < FA_TARGET and abs(errors[1]) < MD_TARGET
        rows.append([label, name, truth[0], errors[0], 100 * errors[1], truth[2], errors[2]])
        rows[-1].append(verdict(met))
    return rows


def ventricles(label: str, acquisition: Acquisition) -> list[list[object]]:
    """Count holes and speckle in the voxels that touch the ventricles, by their free water."""
    brain = make_brain(2.5, shape=(44, 56, 12))
    truth = brain.truth(acquisition)
    deep = binary_erosion(brain.mask, iterations=3, border_value=1)
    beside = binary_dilation((truth["fwf"] > 0.9) & deep, iterations=2) & brain.mask
    iew = MCShoreModel(acquisition).fit(brain.scan(acquisition, snr=SNR).data, beside).iew
    errors, rows = iew.fa() - truth["fa"], []
    for low, high in ((0, 0.5), (0.5, 0.8), (0.8, 0.9)):
        own = errors[beside & (truth["fwf"] >= low) & (truth["fwf"] < high)]
        percentages = 100 * np.mean([np.isnan(own), np.abs(own) > SPECKLE], axis=1)
        rows.append([label, f"{low} to {high}", len(own), np.nanmedian(own), *percentages])
    return rows


def real_scan() -> list[list[object]]:
    """Compare the whole signal's maps with DIPY's kurtosis fit, in a real two-shell scan."""
    root, name = data_folder() / "bids-real", "sub-multishell/dwi/sub-multishell"
    mask = read_image(root / f"derivatives/masks/{name}_desc-brain_mask.nii.gz")[0] > 0
    signals = read_image(root / f"{name}_dwi.nii.gz")[0][mask]
    signals = signals[(signals > 0).all(axis=1)]
    bvals, bvecs = np.loadtxt(root / f"{name}_dwi.bval"), np.loadtxt(root / f"{name}_dwi.bvec").T
    ours = MCShoreModel(Acquisition(bvals, bvecs)).fit(signals).total
    dipy = DiffusionKurtosisModel(gradient_table(bvals, bvecs=bvecs)).fit(signals)
    maps = [
        ours.fa(),
        dipy.fa,
        1e3 * ours.md(),
        1e3 * dipy.md,
        ours.mk(),
        dipy.mk(analytical=False),
    ]
    fa, tissue = (maps[0] + maps[1]) / 2, dipy.md < 1.1e-3
    regions = {"White matter": tissue & (fa > 0.35), "Grey matter": tissue & (fa < 0.15)}
    return [[key, *(np.nanmedian(each[own]) for each in maps)] for key, own in regions.items()]


def main() -> None:
    """Print the three tables."""
    header = ["Protocol", "Tissue", "FA", "Its error", "MD error (%)", "MK", "Its error", "Target"]
    print_table(header, [row for item in PROTOCOLS.items() for row in accuracy(*item)])
    header = ["Protocol", "Free water", "Voxels", "FA error", "Holes (%)", "Speckle (%)"]
    print_table(header, [row for item in PROTOCOLS.items() for row in ventricles(*item)])
    print_table(["Real scan", "FA", "DIPY", "MD (µm²/ms)", "DIPY", "MK", "DIPY"], real_scan())


if __name__ == "__main__":
    main()
