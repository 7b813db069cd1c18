import nibabel as nib
import numpy as np
import pytest

from mcshore_bids.cli.app import main
from mcshore_bids.simulate.protocol import zebra_protocol
from mcshore_bids.simulate.study import simulate_study
from tests.reports.pages import HOSTILE, SCALED_TIME


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """Both levels for two small brains, and a third that is missing.

    The first has everything. The second has one method, no atlas and a wrongly scaled TI.
    """
    root = tmp_path_factory.mktemp("study")
    bids, out, acquisition = root / "bids", root / "out", zebra_protocol(inversions=8)
    simulate_study(bids, acquisition, subjects=2, voxel_size=9)
    path = bids / "sub-02/dwi/sub-02_dwi.nii.gz"
    image = nib.load(path)
    gain = np.where(np.isclose(acquisition.inversion_times, SCALED_TIME), 1.15, 1)
    nib.Nifti1Image(image.get_fdata() * gain, image.affine, image.header).to_filename(path)
    rows = [("participant_id", HOSTILE), ("sub-01", HOSTILE), ("sub-02", "$_$"), ("sub-03", "n/a")]
    (bids / "participants.tsv").write_text("".join(f"{a}\t{b}\n" for a, b in rows))

    common = [str(bids), str(out), "participant", "--skip-bids-validation", "--nprocs", "1"]
    first = "--participant-label 01 --atlases tissue --method joint relax-adc"
    second = "--participant-label 02 --atlases none --preproc none"
    assert main([*common, *first.split()]) == 0
    assert main([*common, *second.split()]) == 0
    assert main([str(bids), str(out), "group"]) == 0
    assert main([str(bids), str(out), "group", "--reports-only", "--group-by", HOSTILE]) == 0
    return out
