import nibabel as nib
import numpy as np

from mcshore_bids.interfaces import Register
from mcshore_bids.io.atlases.templates import load_mni


def test_very_large_ventricles_draw_a_warning_unless_they_are_a_lesion(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    head = load_mni("t1").resampled(8)
    fluid = np.linalg.norm(head.points() - [0, -15, 20], axis=-1) < 33
    maps = {"fa": np.where(fluid, 0.05, head.data / 2), "md": np.where(fluid, 3e-3, 8e-4)}
    for name, data in (maps | {"mask": head.data > 0.2, "fluid": fluid}).items():
        nib.Nifti1Image(data.astype("f4"), head.affine).to_filename(f"{name}.nii")
    stage = Register(fa_file="fa.nii", md_file="md.nii", mask_file="mask.nii")

    def warned(**inputs):
        notices = stage.run(**inputs).runtime.account.notices
        return any(notice.text.startswith("The ventricles") for notice in notices)

    assert warned()
    assert not warned(lesion_files="fluid.nii")
