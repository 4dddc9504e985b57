"""Fits the table of simulation/macromolecules.py to the human scans of data/macromolecules.

One set of lines explains STEAM at 3 T and 7 T and five echo times at 9.4 T. Each of the three sites
has its own scale, shift and sizes of the nine groups, and each scan its own phase and offset. The
rats and the Philips scan are left out, so that they can test the table.
"""

import numpy as np
from scipy.optimize import least_squares

from benchmarks.common import shared_data
from tests import nulled

STARTS = {
    "MM09": (0.915,), "MM12": (1.21,), "MM14": (1.39,), "MM17": (1.66,),
    "MM20": (1.89, 2.04), "MM23": (2.25, 2.36, 2.53, 2.68), "MM30": (2.99,), "MM32": (3.21,),
    "MM38": (3.56, 3.74, 3.87, 4.28),
}  # fmt: skip
GROUP = np.array([number for number, each in enumerate(STARTS.values()) for _ in each])
PPM = np.concatenate(list(STARTS.values()))
SINGLETS = 2.008, 3.028, 3.92
"""What is left of NAA and creatine, of either sign, is no part of the lines."""
FIELD_PPM = 0.03
"""The width that B0 gave these scans, which is no part of the lines."""
DAMPING_PER_S = 25.0
WEIGHTS = 2.0, 1.0, 0.6
"""Of each scan of a site. Most users are at 3 T."""
GAUSS = np.pi**2 / (4 * np.log(2))


def spectrum(fids, scan):
    ppm = scan.centre_ppm + np.fft.fftfreq(len(scan.fid), 1 / scan.bandwidth_hz) / scan.mhz
    high = 4.1 if scan.echo_ms > 20 else 4.35  # the series has lost what lay near water
    return np.fft.fft(fids)[..., (ppm > 0.4) & (ppm < high)]


def shortened(scan):
    return scan._replace(fid=scan.fid[: int(0.12 * scan.bandwidth_hz)])


def misfit(scan, ppm, width_ppm, coupling_hz, sizes, shift, phase):
    t, data = scan.times_s, spectrum(scan.fid, scan)
    width2 = (width_ppm**2 + FIELD_PPM**2) * scan.mhz**2 + coupling_hz**2
    rate = 2j * np.pi * (ppm + shift - scan.centre_ppm) * scan.mhz - DAMPING_PER_S - 7
    model = spectrum(sizes @ np.exp((rate[:, None] - GAUSS * width2[:, None] * t) * t), scan)
    left = data * np.exp(-1j * phase) - model * scan.mhz / scan.bandwidth_hz
    singlets = 2j * np.pi * (np.array(SINGLETS) + shift - scan.centre_ppm) * scan.mhz - 7
    others = spectrum(
        np.exp((singlets[:, None] - GAUSS * (FIELD_PPM * scan.mhz) ** 2 * t) * t), scan
    )
    others, left = (
        np.concatenate([(each := x - x.mean(axis=-1, keepdims=True)).real, each.imag], axis=-1).T
        for x in (others, left)
    )
    return (left - others @ np.linalg.lstsq(others, left)[0]) * 20 / np.sqrt(len(left) / 2)


def main():
    shared, count = shared_data(), len(PPM)
    sites = [[nulled.varian(shared, f"{field}-human-nulled")] for field in ("3t", "7t")]
    sites.append([nulled.series(shared, echo_ms) for echo_ms in (24, 32, 40, 52, 60)])
    sites = [
        [shortened(s._replace(fid=s.fid / spectrum(site[0].fid, site[0]).std())) for s in site]
        for site in sites
    ]

    def parts(x):
        ppm, width, coupling, size, rate = x[: 5 * count].reshape(5, -1)
        own, rest = x[5 * count :][:27].reshape(3, 9), x[5 * count + 27 :]
        return ppm, width, coupling, size, rate, own, rest[:3], rest[3:6], rest[6:]

    def residuals(x):
        ppm, width, coupling, size, rate, own, scale, shift, phases = parts(x)
        phases, rows = iter(phases), []
        for site, scans in enumerate(sites):
            for scan in scans:
                sizes = np.exp(size + scale[site] + own[site, GROUP] - rate * scan.echo_ms / 1e3)
                found = misfit(scan, ppm, width, coupling, sizes, shift[site], next(phases))
                rows.append(found * WEIGHTS[site])
        # The 9.4 T scans have a marker at 0 ppm, and so give the axis. The rest keeps it tame.
        held = (own.ravel() * 0.3, [1e3 * shift[2], 1e3 * size[0]], (ppm - PPM) * 3)
        return np.concatenate([*rows, *held, (coupling - 12) / 60, (rate - 50) / 120, width / 2])

    each = np.ones(count)
    start = np.concatenate([PPM, 0.1 * each, 12 * each, 0 * each, 45 * each, np.zeros(40)])
    start[5 * count + 27 :][:3] = -1
    found = least_squares(residuals, start, x_scale="jac", max_nfev=60)
    ppm, width, coupling, size, rate, own, _, shift, _ = parts(found.x)
    size = np.exp(size + own.mean(axis=0)[GROUP] - own[:, 0].mean())
    for line, name in enumerate(np.array(list(STARTS))[GROUP]):
        print(
            f'Line("{name}", {ppm[line]:.3f}, {abs(width[line]):.3f}, {abs(coupling[line]):.0f}, '
            f"{size[line]:.2f}, {1e3 / rate[line]:.0f}),"
        )
    own = own - own.mean(axis=1, keepdims=True)
    print("Each group's spread between the sites:", own.std(axis=0, ddof=1).round(2))
    print("Each site's shift in ppm:", shift.round(3))
    print(
        f"Misfit: {100 * np.sqrt(2 * found.cost / 400 / (5 + 0.36 * 5)):.1f}% of a spectrum's RMS"
    )


if __name__ == "__main__":
    main()
