"""Builders of Nipype workflows, each with an ``inputnode`` and an ``outputnode``."""

# First of all, since it keeps Nipype from asking a server for its latest version.
import mcshore_bids.interfaces
from mcshore_bids.workflows.fit import init_fit_wf
from mcshore_bids.workflows.participant import init_series_wf
from mcshore_bids.workflows.preproc import init_preproc_wf
from mcshore_bids.workflows.regions import init_regions_wf
