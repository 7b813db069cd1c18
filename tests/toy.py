"""A method, a map and a step that the package does not have: one module, and a row for each."""

from dataclasses import replace

from mcshore_bids.model.maps import MAPS, MapType
from mcshore_bids.model.methods import METHODS, Method
from mcshore_bids.steps import STEPS, PreprocStep

METHODS["toy"] = Method("toy", "Toy fit", estimator="tests.toy:fit_toy", text="tests.toy:describe")
MAPS["r1"] = MapType("Toy R1", "Relaxation rate", "1/s", compute=lambda fit: 1 / fit.t1)
STEPS["double"] = PreprocStep("tests.toy:Double", {"double": "The images were doubled."})

# What reads the tables is imported after their rows are in, as if they had been written there.
from mcshore_bids.interfaces.preproc import Step  # noqa: E402
from mcshore_bids.model.methods.comparison.relax import fit_relax_adc  # noqa: E402


def fit_toy(data):
    return fit_relax_adc(data)


def describe(fit):
    yield f"The {fit.method.title} took {fit.findings['VolumesFitted']} volumes [@boyd2011]."


class Double(Step):
    def _run(self):
        series, _ = self._load()
        return self._pass_on(replace(series, data=2 * series.data), "double")
