"""NIfTI, gradients, timings, text and tables."""
