"""The former place of `mcshore_bids.imaging.filters`."""

from mcshore_bids.imaging.filters import blur, fill_gaps, spline_coefficients

__all__ = ["blur", "fill_gaps", "spline_coefficients"]
