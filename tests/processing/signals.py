"""Small ¹H scans with known contents."""

from typing import NamedTuple

import numpy as np

from napari_mrsi.model.exam import Exam
from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.processing import preprocess as steps
from napari_mrsi.processing.apodisation import apodise_and_zero_fill
from napari_mrsi.processing.selection import check_extra_dimensions
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.fit import Method

SAMPLING = Sampling(512, 1 / 1200, 123.2, "1H", 4.65)
T = SAMPLING.times_s()
WORK = Work(1)


def line(ppm, amplitude=1.0, width_hz=5.0):
    return amplitude * np.exp((2j * np.pi * SAMPLING.to_hz(ppm) - np.pi * width_hz) * T)


METABOLITES = line(2.01, 10) + line(3.03, 7) + line(3.21, 5) + line(3.92, 4)


def noise(*shape, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return real + 1j * imaginary


def scan(fids, nucleus="1H", **fields):
    return Spectra.from_array(fids, SAMPLING.dwell_s, SAMPLING.frequency_mhz, nucleus, **fields)


def misfit(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(np.broadcast_to(wanted, found.shape))


class Scans(NamedTuple):
    data: Spectra
    water: Spectra | None


def preprocess_with_water(data, water, settings, work):
    """The scan as a result would show it, and its water scan as the fit sees it."""
    data, water = (each and check_extra_dimensions(each) for each in (data, water))
    exam = steps.preprocess(Exam(data, water), Method(processing=settings), work)
    shown = apodise_and_zero_fill(exam, settings, data.delay_s or 0.0, work)[0]
    return Scans(shown.with_messages(*exam.messages), exam.water)


def preprocess(data, settings, work):
    return preprocess_with_water(data, None, settings, work)[0]
