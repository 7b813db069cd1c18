"""Correction of head motion, eddy currents and susceptibility distortion, on arrays.

Start at `combined.correct_series`, or at `motion.correct_motion` for motion alone.

- `rigid` and `warps` define the transforms, and `resampling` applies them.
- `model_based` estimates motion and eddy currents. It reads the volumes through `sampling`,
  predicts each from the others (`predictor`), turns the residuals into updates (`comparison`),
  regularises those (`trajectory`, `eddy`), and checks the result (`guard`).
- `pairing` prepares two scans with opposite phase encoding, and `susceptibility` fits their field.
"""
