"""The public metabolite-nulled scans, for tests and benchmarks alike."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

import napari_mrsi


class Nulled(NamedTuple):
    fid: np.ndarray
    bandwidth_hz: float
    mhz: float
    centre_ppm: float
    echo_ms: float

    @property
    def times_s(self):
        return np.arange(len(self.fid)) / self.bandwidth_hz


def varian(shared, name):
    folder = shared / "macromolecules" / "varian" / f"{name}.fid"
    rows = (folder / "procpar").read_text().splitlines()
    values = {row.split()[0]: after for row, after in pairwise(rows) if row}
    bandwidth_hz, mhz, echo_s = (float(values[key].split()[1]) for key in ("sw", "sfrq", "te"))
    fid = np.fromfile(folder / "fid", ">f4", offset=60).reshape(-1, 2) @ [1, -1j]
    return Nulled(fid, bandwidth_hz, mhz, 4.65, 1e3 * echo_s)


def series(shared, echo_ms):
    file = shared / "macromolecules" / "te-series-9t4" / f"te{echo_ms}.RAW"
    fid = np.loadtxt(file, skiprows=12).reshape(-1, 2) @ [1, 1j]
    return Nulled(fid, 8000.0, 399.7182, 4.7, echo_ms)


def philips(shared):
    scan = napari_mrsi.load(shared / "macromolecules" / "press-3t" / "nulled.SDAT")
    sampling = scan.sampling
    return Nulled(
        scan.fids.ravel(), sampling.bandwidth_hz, sampling.frequency_mhz, sampling.centre_ppm, 30.0
    )
