"""A slice of ¹H MRSI with a known truth. It shares no code and no constant with the product.

Tissues, B0 and fat are drawn on a grid four times as fine as the scan's, which is then encoded with
a Hamming filter. Shifts and couplings are rounded from de Graaf, In Vivo NMR Spectroscopy, and fat
is after Hamilton et al., NMR Biomed 2011;24:784. The macromolecules are lines fitted to two scans
of data/macromolecules to which the product's table was not fitted.
"""

import functools
from typing import NamedTuple

import numpy as np

MHZ, CENTRE_PPM, ECHOES_S = 123.25, 4.65, (0.012, 0.018)
FINE = 4

# Each part: how many, its shifts in ppm, and its couplings as (spin, spin, Hz).
CH2_CH2 = [(0, 2, 6.7), (0, 3, 6.5), (1, 2, 6.4), (1, 3, 6.8), (0, 1, -12.4), (2, 3, -12.9)]
SPINS = {
    "NAA": [(3, [2.01], []), (1, [4.38, 2.67, 2.49], [(0, 1, 3.9), (0, 2, 9.8), (1, 2, -15.6)])],
    "NAAG": [(3, [2.04], []), (1, [4.61, 2.72, 2.52], [(0, 1, 4.4), (0, 2, 9.5), (1, 2, -15.9)])],
    "Cr": [(3, [3.027], []), (2, [3.91], [])],
    "PCr": [(3, [3.03], []), (2, [3.93], [])],
    "GPC": [
        (9, [3.21], []),
        (1, [4.31, 4.31, 3.66, 3.66], [(0, 2, 3.1), (0, 3, 5.9), (1, 2, 5.9), (1, 3, 3.1)]),
    ],
    "Ins": [(1, [3.52, 4.05, 3.52, 3.61, 3.27, 3.61],
             [(0, 1, 2.9), (1, 2, 3.0), (2, 3, 10.0), (3, 4, 9.5), (4, 5, 9.5), (0, 5, 10.0)])],
    "Glu": [(1, [3.745, 2.04, 2.12, 2.34, 2.35],
             [(0, 1, 7.3), (0, 2, 4.7), (1, 2, -14.8), (1, 3, 6.4), (1, 4, 8.4), (2, 3, 8.5),
              (2, 4, 6.9), (3, 4, -15.9)])],
    "Gln": [(1, [3.755, 2.13, 2.11, 2.43, 2.455],
             [(0, 1, 5.8), (0, 2, 6.5), (1, 2, -14.5), (1, 3, 9.2), (1, 4, 6.3), (2, 3, 6.3),
              (2, 4, 9.2), (3, 4, -15.4)])],
    "Lac": [(1, [4.10, 1.313, 1.313, 1.313], [(0, 1, 6.9), (0, 2, 6.9), (0, 3, 6.9)])],
    "Tau": [(1, [3.42, 3.42, 3.25, 3.25], CH2_CH2)],
    "Asp": [(1, [3.89, 2.80, 2.65], [(0, 1, 3.6), (0, 2, 9.1), (1, 2, -17.4)])],
    "GABA": [(1, [2.28, 2.28, 1.89, 1.89, 3.01, 3.01],
              [(a, b, 7.4) for a in (2, 3) for b in (0, 1, 4, 5)])],
    "GSH": [
        (2, [3.77], []),
        (1, [4.56, 2.93, 2.975], [(0, 1, 7.1), (0, 2, 4.7), (1, 2, -14.1)]),
        (1, [3.77, 2.16, 2.15, 2.51, 2.56],
         [(0, 1, 6.3), (0, 2, 6.4), (1, 2, -15.5), (1, 3, 6.7), (1, 4, 7.6), (2, 3, 7.6),
          (2, 4, 6.7), (3, 4, -15.9)]),
    ],
    "PCh": [
        (9, [3.205], []),
        (1, [4.28, 4.28, 3.64, 3.64], [(0, 2, 2.3), (0, 3, 7.2), (1, 2, 7.3), (1, 3, 2.2)]),
    ],
    "PE": [(1, [3.98, 3.98, 3.22, 3.22], [(0, 2, 3.2), (0, 3, 6.7), (1, 2, 7.2), (1, 3, 3.0)])],
    "Asc": [(1, [4.50, 4.01, 3.745, 3.72], [(0, 1, 2.1), (1, 2, 5.8), (1, 3, 7.4), (2, 3, -11.6)])],
    "sIns": [(6, [3.34], [])],
    "Gly": [(2, [3.55], [])],
}  # fmt: skip
# In mM: grey matter, white matter and the tumour.
TISSUES = {
    "NAA": (10.5, 9.0, 3.0), "NAAG": (0.8, 2.2, 0.4), "Cr": (5.0, 3.4, 3.0), "PCr": (4.0, 3.0, 2.5),
    "GPC": (0.9, 1.2, 2.2), "Ins": (6.0, 4.8, 7.5), "Glu": (11.0, 6.5, 4.0), "Gln": (3.4, 1.8, 4.0),
    "Lac": (0.5, 0.5, 5.0), "Tau": (1.6, 1.0, 1.2), "Asp": (2.2, 1.4, 0.8), "GABA": (1.4, 0.8, 0.4),
    "GSH": (1.3, 1.2, 1.2), "sIns": (0.25, 0.25, 0.3), "Gly": (0.6, 0.5, 1.2),
    "PCh": (0.4, 0.6, 1.4), "PE": (1.5, 1.0, 2.0), "Asc": (0.7, 0.6, 0.6),
    "MM": (8.0, 7.0, 6.0), "Lip": (0.0, 0.0, 0.0),
}  # fmt: skip
# Each line: ppm, Gaussian width in ppm, and size.
MACROMOLECULES = {
    "rat": [
        (0.905, 0.131, 1.00), (1.207, 0.098, 0.33), (1.401, 0.120, 0.69), (1.669, 0.175, 0.65),
        (1.884, 0.162, 0.40), (2.060, 0.201, 1.06), (2.262, 0.054, 0.19), (2.346, 0.193, 0.59),
        (2.532, 0.087, 0.12), (2.693, 0.206, 0.35), (2.998, 0.113, 0.39), (3.215, 0.135, 0.38),
        (3.575, 0.134, 0.07), (3.748, 0.139, 0.16), (3.896, 0.157, 0.37),
    ],
    "philips": [
        (0.910, 0.163, 1.00), (1.217, 0.134, 0.45), (1.396, 0.130, 0.73), (1.649, 0.188, 1.09),
        (1.898, 0.188, 0.49), (2.033, 0.183, 1.22), (2.263, 0.214, 1.05), (2.594, 0.256, 0.47),
        (3.000, 0.186, 0.60), (3.199, 0.119, 0.13), (3.626, 0.100, 0.12), (3.865, 0.278, 0.98),
    ],
}  # fmt: skip
FAT = [
    (0.90, 0.088), (1.30, 0.642), (1.60, 0.058), (2.02, 0.062), (2.24, 0.058), (2.75, 0.006),
    (4.20, 0.039), (5.29, 0.047),
]  # fmt: skip
# Fat as other sequences leave it. A complex size stands for what couplings do during an echo.
OTHER_FATS = {
    "two lines": [(0.90, 0.15), (1.30, 0.85)],
    "inverted": [
        (0.90, -0.35), (1.30, 0.642), (1.60, 0.1), (2.02, -0.08), (2.24, 0.12), (2.75, -0.02),
        (4.20, 0.08), (5.29, -0.1),
    ],
    "saturated": [
        (0.90, 0.03), (1.30, 0.642), (1.60, 0.1), (2.02, 0.22), (2.24, 0.25), (2.75, 0.05),
        (4.20, 0.1), (5.29, 0.1),
    ],
    "coupled": [
        (0.88, 0.1 + 0.1j), (1.27, 0.5), (1.35, 0.15j), (1.57, -0.02), (2.00, 0.03 - 0.05j),
        (2.22, 0.06j), (2.77, 0.02), (4.10, -0.02j), (4.28, 0.02j), (5.31, 0.04),
    ],
}  # fmt: skip
SCORED = {
    "tNAA": ("NAA", "NAAG"), "tCho": ("GPC", "PCh"), "Ins": ("Ins",), "Glu": ("Glu",),
    "Glx": ("Glu", "Gln"),
}  # fmt: skip


def pure_ratios(name):
    """Of `SCORED`, over creatine, in each of the three tissues."""
    return np.sum([TISSUES[each] for each in SCORED[name]], 0) / np.add(
        TISSUES["Cr"], TISSUES["PCr"]
    )


def press_lines(ppm, couplings, echoes_s=ECHOES_S):
    """The frequencies in Hz and the complex sizes of a spin system's lines after PRESS."""

    def each_spin(one):
        return [np.kron(np.kron(np.eye(2**i), one), np.eye(2 ** (n - 1 - i))) for i in range(n)]

    n = len(ppm)
    up, z = each_spin(np.array([[0.0, 1], [0, 0]])), each_spin(np.diag([0.5, -0.5]))
    energy = sum((shift - CENTRE_PPM) * MHZ * own for shift, own in zip(ppm, z, strict=True))
    for a, b, hz in couplings:
        energy = energy + hz * (z[a] @ z[b] + (up[a] @ up[b].T + up[a].T @ up[b]) / 2)
    levels, states = np.linalg.eigh(energy)
    seen, flip = states.T @ sum(up) @ states, states.T @ states[::-1]
    gaps, state = levels[:, None] - levels, seen.T
    for echo_s in echoes_s:
        wait = np.exp(-1j * np.pi * gaps * echo_s)
        state = wait * (flip @ (wait * state) @ flip)
    sizes = state * seen.T / 2 ** (n - 1)
    return -gaps[np.abs(sizes) > 1e-7], sizes[np.abs(sizes) > 1e-7]


@functools.cache
def molecule(name, points, bandwidth_hz, echoes_s=ECHOES_S):
    t, fid = np.arange(points) / bandwidth_hz, 0
    for count, ppm, couplings in SPINS[name]:
        hz, sizes = press_lines(ppm, couplings, echoes_s)
        fid = fid + count * sizes @ np.exp(2j * np.pi * np.outer(hz, t))
    return fid


def peaks(t, ppm, sizes, lorentzian_hz, gaussian_hz=0.0):
    turning = 2j * np.pi * (np.array(ppm) - CENTRE_PPM) * MHZ - np.pi * lorentzian_hz
    blur = (np.pi * np.reshape(gaussian_hz, (-1, 1)) * t) ** 2 / np.log(16)
    return np.array(sizes) @ np.exp(np.outer(turning, t) - blur)


class Slice(NamedTuple):
    """``signals`` is the true basis, with the true widths; ``amounts`` are maps of mM; ``tissues``
    are the shares of grey matter, white matter and tumour on the fine grid."""

    fids: np.ndarray
    bandwidth_hz: float
    signals: dict
    amounts: dict
    brain: np.ndarray
    tumour: np.ndarray
    tissues: np.ndarray

    def ratio(self, name):
        above = sum(self.amounts[each] for each in SCORED.get(name, (name,)))
        return above / (self.amounts["Cr"] + self.amounts["PCr"])


def make_slice(
    snr=24.0, fat=0.0, seed=0, *, size=20, points=512, bandwidth_hz=1200.0, macromolecules="rat",
    lesion_lipid_mm=0.0, hamming=True, water=15.0, tumour_radius=0.23,
    fat_lines=FAT, fat_shift_hz=12.0, fat_widths_hz=(11.0, 10.0),
):  # fmt: skip
    """``snr`` is NAA's height over the noise; ``fat`` and ``water`` are heights over NAA's.

    ``fat_shift_hz`` is how far the scalp's field swings about the brain's, and ``fat_widths_hz``
    are the Lorentzian and the Gaussian width of each of the ``fat_lines``.
    """
    rng, t = np.random.default_rng(seed), np.arange(points) / bandwidth_hz
    signals = {
        name: molecule(name, points, bandwidth_hz) * np.exp(-np.pi * t * rng.uniform(1.5, 2.9))
        for name in SPINS
    }
    ppm, width_ppm, sizes = np.transpose(MACROMOLECULES[macromolecules])
    couplings_hz = 10.0 * (macromolecules == "rat")  # they are narrower in ppm at its 9.4 T
    signals["MM"] = peaks(t, ppm, 3 * sizes, 10.0, np.hypot(width_ppm * MHZ, couplings_hz))
    signals["Lip"] = peaks(t, (1.28, 0.89, 2.05), (2, 0.4, 0.2), 14.0, 8.0)

    axis = (np.arange(size * FINE) + 0.5) / (size * FINE) * 2 - 1
    x, y = np.meshgrid(axis, axis, indexing="ij")
    radius, angle = np.hypot(x / 0.68, y / 0.76), np.arctan2(y, x)
    tumour = np.hypot(x - 0.2, y + 0.18) < tumour_radius
    cortex = np.clip((radius - 0.62 + 0.12 * np.sin(7 * angle)) / 0.2, 0, 1)
    grey = np.maximum(cortex, np.exp(-((x / 0.1) ** 2)))
    shares = np.array([grey * ~tumour, (1 - grey) * ~tumour, tumour]) * (radius < 1)
    scalp = (radius > 1.1) & (radius < 1.22)
    a, b, c = rng.uniform(0.6, 1.0, 3) * rng.choice([-1, 1], 3)
    b0_hz = 8 * a * x + 8 * b * y + 14 * c * (x**2 - y**2)
    b0_hz += 16 * np.exp(-(x**2 + (y - 0.7) ** 2) / 0.08)  # above the sinuses
    b0_hz += scalp * fat_shift_hz * np.sin(3 * angle + seed)
    drift = np.exp(2j * np.pi * b0_hz[..., None] * t + 0.5j * (x + y)[..., None]).astype("c8")
    drift *= np.exp(
        -((np.pi * 5.0 * t) ** 2) / np.log(16)
    )  # the field also varies across the slice

    k = np.arange(size) - size // 2
    window = 0.54 + 0.46 * np.cos(2 * np.pi * k / size) if hamming else np.ones(size)
    back = np.exp(1j * np.pi * np.outer((np.arange(size) + 0.5) / size * 2 - 1, k)) * window
    spread = back @ np.exp(-1j * np.pi * np.outer(k, axis)) / len(axis)

    def encoded(fine, matrix=spread):
        return np.einsum("ax,xy...,by->ab...", matrix, fine, matrix, optimize=True)

    def height(fids, low, high):
        ppm = CENTRE_PPM + np.fft.fftfreq(2 * points, t[1]) / MHZ
        return np.abs(np.fft.fft(fids, 2 * points))[..., (low < ppm) & (ppm < high)].max(axis=-1)

    tissues = TISSUES | {"Lip": (0.0, 0.0, lesion_lipid_mm)}
    amounts = {name: encoded(np.tensordot(each, shares, 1)).real for name, each in tissues.items()}
    pure = np.transpose(list(tissues.values())) @ np.array([signals[name] for name in tissues])
    fids = encoded(np.tensordot(shares, pure, (0, 0)) * drift)
    brain = encoded(shares.sum(axis=0)).real > 0.8
    naa = np.median(height(fids, 1.8, 2.2)[brain])

    left = (radius < 1) * (1 + 0.8 * np.sin(4 * x + 3 * y)) * np.exp(2j * x)
    wet = encoded(left[..., None] * peaks(t, (4.67, 4.6), (1, -0.4), 6.0) * drift)
    fids += wet * water * naa / np.median(height(wet, 4.3, 5.0)[brain])
    if fat:
        thickness = scalp * (1 + 0.3 * np.cos(2 * angle))
        fat_fid = peaks(t, *zip(*fat_lines, strict=True), *fat_widths_hz)
        ring = encoded(thickness[..., None] * fat_fid * drift)
        fids += ring * fat * naa / np.median(height(ring, 0.9, 1.7)[encoded(scalp).real > 0.25])
    noise = encoded(rng.normal(size=(size, size, points, 2)) @ [1, 1j], back)
    fids += noise * naa / (snr * noise.real.std() * np.sqrt(points))
    return Slice(fids, bandwidth_hz, signals, amounts, brain, encoded(tumour).real > 0.8, shares)
