"""One Nipype interface for each stage, from standard files to standard files."""

import os

# Nipype asks a server for its latest version unless this is set before it is imported.
os.environ["NIPYPE_NO_ET"] = "1"

from mcshore_bids.interfaces.anatomy import AlignAnatomy, WarpLabels
from mcshore_bids.interfaces.checks import CheckScan, CheckVolumes, ExcludeDropouts
from mcshore_bids.interfaces.correction import CorrectGeometry
from mcshore_bids.interfaces.diagnostics import Diagnostics, Overview
from mcshore_bids.interfaces.inputs import BrainMask, LoadSeries
from mcshore_bids.interfaces.model import ComputeIndices, FitModel, FitSpectrum, FitTensor
from mcshore_bids.interfaces.outputs import WriteDerivatives, WriteMaps, WriteMask
from mcshore_bids.interfaces.preproc import CorrectMotion, Denoise, RunHook, WritePreprocessed
from mcshore_bids.interfaces.registration import Register, WarpAtlases
from mcshore_bids.interfaces.spaces import ResampleMaps
from mcshore_bids.interfaces.statistics import FitQuality, RegionStatistics
from mcshore_bids.interfaces.tissue import PredictTissue
from mcshore_bids.interfaces.topup import CorrectDistortion
