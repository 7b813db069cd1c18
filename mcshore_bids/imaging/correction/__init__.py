"""Correction of head motion, eddy currents and susceptibility distortion, on arrays.

Start at `combined.correct_series`, or at `motion.correct_motion` for motion alone.

- `rigid` and `warps` define the transforms, and `resampling` applies them.
- `model_based` estimates motion and eddy currents. It reads the volumes through `sampling`,
  predicts each from the others (`predictor`), turns the residuals into updates (`comparison`),
  regularises those (`trajectory`, `eddy`), and checks the result (`guard`).
- `distortion` tries each of the `fieldmaps` on the `parts` of a series. For opposed scans,
  `pairing` matches their contrast, and `susceptibility` fits the field. `gradient_echo` turns
  phase into a field. `field_alignment` registers a field from other scans to the series.
"""
