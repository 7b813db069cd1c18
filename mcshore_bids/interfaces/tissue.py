"""The stage that turns a fit into an ordinary diffusion series, for other programs."""

import logging
from typing import Any

import numpy as np

from mcshore_bids.errors import ModelError
from mcshore_bids.interfaces.base import SERIES_FIELDS, SeriesOutputs, Stage
from mcshore_bids.interfaces.model import FittedInputs
from mcshore_bids.io.bids.raw import write_gradients
from mcshore_bids.io.derivatives.naming import sibling
from mcshore_bids.io.formats.images import read_header
from mcshore_bids.model.gradients import distinct_gradients
from mcshore_bids.model.maps import SIGNAL_UNITS

logger = logging.getLogger(__name__)

_DESCRIPTION = (
    "The tissue's diffusion signal without free water, fully relaxed, at the shortest echo time. "
    "The b-values and directions are those that were measured, each once. No value is a "
    "measurement: all are predicted by the fit to the VolumesFitted, so the noise is smooth over "
    "the gradients. Do not denoise this series, or estimate noise from it. It is 0 where there "
    "is no tissue."
)


class PredictTissue(Stage):
    """Write the tissue's signal without free water or relaxation, if the fit separates them.

    Examples
    --------
    >>> fit = FitModel(series_file="dwi.nii.gz", mask_file="mask.nii.gz").run().outputs
    >>> PredictTissue(fit_file=fit.fit_file).run().outputs.series_file
    '.../model-mcshore_desc-iew_dwi.nii.gz'
    """

    input_spec, output_spec = FittedInputs, SeriesOutputs

    def _run(self) -> dict[str, Any]:
        fit, method, mask_file = self.inputs.load()
        grid, gradients = read_header(mask_file).grid, distinct_gradients(fit.acquisition)
        acquisition = fit.acquisition[gradients]
        try:
            signal = fit.iew.predict(acquisition)
        except ModelError as error:
            logger.warning("The tissue's series is not written: %s.", error)
            return {"written": []}
        timings = {"BigDelta": acquisition.big_delta, "SmallDelta": acquisition.small_delta}
        timings["EchoTime"] = min(fit.acquisition.echoes, default=None)
        image = self.destination.write_image(
            np.nan_to_num(signal, copy=False),
            grid,
            "dwi",
            description=_DESCRIPTION,
            units=SIGNAL_UNITS,
            metadata={
                **fit.metadata,
                **{key: value for key, value in timings.items() if value is not None},
                "SkullStripped": True,
            },
            n_jobs=self.inputs.n_jobs,
            model=method.label,
            desc="iew",
        )
        tables = write_gradients(sibling(image, ""), acquisition, grid.affine)
        files = dict(zip(SERIES_FIELDS, [image, *tables, sibling(image, ".json")], strict=True))
        return {**files, "written": [image, *tables]}
