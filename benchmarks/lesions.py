"""What a lesion does to the healthy tissue around it, and what ``joint`` makes of the lesion.

Run as ``python -m benchmarks.lesions``.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks import real_scan
from benchmarks.bias import LESIONS
from benchmarks.common import data_folder, mudi_acquisition, print_table, verdict
from benchmarks.head import make_head
from mcshore_bids import Acquisition, Flag, MCShoreFit, MCShoreModel
from mcshore_bids.arrays import Array
from mcshore_bids.model.maps import map_names
from mcshore_bids.simulate.brain import Brain, make_brain
from mcshore_bids.simulate.lesions import LESION_TISSUES, Lesion

SNRS = (15, 20, 30)
_HEADER = ["largest change of a median index %", "of 95% of voxels' indices %", "of median FW"]


def slab(kind: str | None, voxel_size: float = 3.0, slices: int = 4) -> Brain:
    """Return slices through the ventricles, of which a lesion takes about a tenth."""
    shape = (round(150 / voxel_size), round(186 / voxel_size), slices)
    lesion = Lesion(kind, (-38, -18, 12), 25) if kind else None
    return make_brain(voxel_size, shape=shape, lesion=lesion)


def changes(plain: MCShoreFit, other: MCShoreFit, regions: list[Array]) -> list[float]:
    """Return how far the same voxels move from one fit to the other, as in `_HEADER`."""
    indices = map_names("measure", of_compartment=True)
    before, after = (
        {(name, part): image for name, part, image in fit.maps() if name in (*indices, "fwf")}
        for fit in (plain, other)
    )
    water = [0.0]
    if ("fwf", None) in before:
        pair = before.pop(("fwf", None)), after["fwf", None]
        water = [abs(np.nanmedian(pair[0][w]) - np.nanmedian(pair[1][w])) for w in regions]
    pairs = [(before[key][where], after[key][where]) for key in before for where in regions]
    medians = [abs(np.nanmedian(new) / np.nanmedian(old) - 1) for old, new in pairs]
    voxels = [np.nanquantile(abs(new - old), 0.95) / np.nanmedian(old) for old, new in pairs]
    return [100 * max(medians), 100 * max(voxels), max(water)]


def examine(kind: str, acquisition: Acquisition, snr: float, **size: float) -> tuple:
    """Return a fit of the slab with a lesion, the truth, and the lesion's interior."""
    brain = slab(kind, **size)
    fit = MCShoreModel(acquisition).fit(brain.scan(acquisition, snr=snr).data, brain.mask)
    truth = brain.truth(acquisition)
    return fit, truth, truth["lesion"] > 0.9


def within_lesion(fit: MCShoreFit, truth: dict[str, Array], inside: Array) -> list[float]:
    """Return the median error of free water, and the % covered, flagged, and either."""
    error = (fit.fw_fraction - truth["fwf"])[inside]
    covered = np.abs(error) <= 2 * fit.fw_fraction_se[inside]
    flagged = fit.flags[inside] & Flag.FLUID_LIKE != 0
    return [np.nanmedian(error), *(100 * np.mean(x) for x in (covered, flagged, covered | flagged))]


def main() -> None:
    """Print the effects on healthy tissue, the lesions' own values, and the targets."""
    acquisition, healthy = mudi_acquisition(), slab(None)
    elsewhere, inside = [], []
    for snr in SNRS:
        plain = MCShoreModel(acquisition).fit(healthy.scan(acquisition, snr=snr).data, healthy.mask)
        for kind in LESION_TISSUES:
            fit, truth, interior = examine(kind, acquisition, snr)
            regions = [(truth[name] > 0.8) & (truth["lesion"] == 0) for name in ("wm", "gm")]
            t1 = fit.metadata["FreeWaterT1"] / plain.metadata["FreeWaterT1"] - 1
            elsewhere.append([f"{kind}, SNR {snr}", *changes(plain, fit, regions), 100 * t1])
            inside.append([f"{kind}, SNR {snr}", *within_lesion(fit, truth, interior)])
    print(f"The lesion fills {np.mean(truth['lesion'][healthy.mask] > 0.5):.0%} of the mask.\n")
    print_table(["healthy tissue, beside", *_HEADER, "of FreeWaterT1 %"], elsewhere)
    print_table(["within", "FW error", "covered %", "flagged %", "either %"], inside)
    others = dict([*_stick_head(acquisition), *_real_scan()])
    print_table(["healthy white matter", *_HEADER], [[k, *v] for k, v in others.items()])
    print_table(["SNR", "% found of 0.15 of free water, with loss of axons"], _rises(acquisition))

    lesioned = [row[1] for row in elsewhere] + [v[0] for k, v in others.items() if "oedema" in k]
    masked = max(row[0] for name, row in others.items() if "mask" in name)
    tumour = min(row[4] for row in inside if "tumour" in row[0])
    rows = [
        ["change beside a lesion %", max(lesioned), "≤ 1", verdict(max(lesioned) <= 1)],
        ["change with a white-matter mask %", masked, "≤ 2", verdict(masked <= 2)],
        ["tumour covered or flagged %", tumour, "≥ 90", verdict(tumour >= 90)],
    ]
    print_table(["worst case", "measured", "target", ""], rows)


def _stick_head(acquisition: Acquisition) -> Iterator[tuple[str, list[float]]]:
    head, model = make_head(), MCShoreModel(acquisition)
    data, white = head.scan(acquisition), head.on_grid(head.white)
    plain, lesion = (
        model.fit(data, head.mask),
        head.points[:, 0] < np.quantile(head.points[:, 0], 0.1),
    )
    sick = model.fit(head.changed(lesion, **LESIONS["oedema"]).scan(acquisition), head.mask)
    yield "stick-like head, oedema in 10%", changes(plain, sick, [white & ~head.on_grid(lesion)])
    yield "stick-like head, white-matter mask", changes(plain, model.fit(data, white), [white])


def _real_scan() -> Iterator[tuple[str, list[float]]]:
    bvals, bvecs, data, mask = real_scan.load_images(data_folder())
    model = MCShoreModel(Acquisition(bvals, bvecs))
    tensor = model.fit_tensor(data, mask)
    plain, white = model.fit(data, mask, tensor=tensor), tensor.fa > 0.35
    x = np.indices(mask.shape)[0]
    lesion = mask & (x < np.quantile(x[mask], 0.1))
    sick = data.copy()
    sick[lesion] *= 0.6
    sick[lesion] += 0.7 * np.outer(tensor.pd[lesion], np.exp(-2e-3 * bvals))
    yield "real scan, oedema in 10%", changes(plain, model.fit(sick, mask), [white & ~lesion])
    yield "real scan, white-matter mask", changes(plain, model.fit(data, white), [white])


def _rises(acquisition: Acquisition) -> Iterator[list[float]]:
    """Plant a lesion like one of multiple sclerosis in a third of the white matter."""
    head, damage = make_head(), LESIONS["with loss of axons"]
    where = head.white & (np.arange(len(head.white)) % 3 == 0)
    for snr in SNRS:
        before, after = (
            MCShoreModel(acquisition).fit(one.scan(acquisition, snr), head.mask).fw_fraction
            for one in (head, head.changed(where, **damage))
        )
        rise = np.median(after[head.mask][where]) - np.median(before[head.mask][where])
        yield [snr, 100 * rise / damage["water"]]


if __name__ == "__main__":
    main()
