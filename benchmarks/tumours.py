"""Whether `quest` keeps its place in tumours, and adds the peaks that are there and no others.

python -m benchmarks.tumours [places] [healthy] [peaks] [--draws 50] [--seed 0]
"""

import argparse
from itertools import product

import numpy as np

from tests.challenge import quest
from tests.tumours import FOREIGN, make_grid, outcome


def places(draws, seed):
    print("| Tumour | NAA in it | TE | ok below SNR 20 | ok from SNR 20 | Mistaken | Gain a peak |")
    rows = product((0, 0.2, 0.8, 1), (False, True), (30, 144))
    for row, (share, has_naa, echo_ms) in enumerate(rows):
        if not share and not has_naa:
            continue
        snrs, first = np.geomspace(10, 60, draws), seed + 1000 * row
        outcomes = [
            outcome(make_grid(share, first + draw, snr=snr, echo_ms=echo_ms, has_naa=has_naa))
            for draw, snr in enumerate(snrs)
        ]
        ok = np.array([each.ok[: each.n_voxels].mean() for each in outcomes])
        mistaken = {
            first + n: int(o.mistaken.sum()) for n, o in enumerate(outcomes) if o.mistaken.any()
        }
        grown = sum(bool(each.extra_peaks) for each in outcomes)
        shares = f"{ok[snrs < 20].mean():.1%} | {ok[snrs >= 20].mean():.1%}"
        print(f"| {share:.0%} | {has_naa} | {echo_ms} | {shares} | {mistaken or 0} | {grown} |")


def healthy(draws, seed):
    grown = []
    for draw, snr in enumerate(np.geomspace(10, 300, 4 * draws)):
        grid = make_grid(0, seed + draw, snr=snr, echo_ms=(30, 144)[draw % 2])
        grown += [(round(snr), peak.name) for peak in quest(grid.scan).scan_model.extra_peaks[:1]]
    print(f"Of {4 * draws} healthy grids, {len(grown)} gained a peak: {grown}")


def peaks(draws, seed):
    print("| Molecule | mM | Share of the grid | Found | Glu/tCr within 1.96 SD | Names |")
    for name, amount, share in product(FOREIGN, (1, 2, 4), (0.16, 1)):
        amount *= 1 if name in ("succinate", "pyruvate", "acetate") else 4
        names, covered = [], []
        for draw in range(max(draws // 5, 1)):
            grid = make_grid(share, seed + draw, lesion={name: amount})
            result = quest(grid.scan)
            names.append("+".join(peak.name for peak in result.scan_model.extra_peaks))
            value, sd = np.reshape(result.ratio("Glu/tCr"), (2, *grid.tumour.shape))
            covered.append((np.abs(value - grid.ratio("Glu")) < 1.96 * sd)[grid.tumour].mean())
        figures = f"{np.mean(np.array(names) != ''):.0%} | {np.mean(covered):.0%}"
        print(f"| {name} | {amount} | {share:.0%} | {figures} | {' '.join(sorted(set(names)))} |")


def main():
    parts = {"places": places, "healthy": healthy, "peaks": peaks}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--draws", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    for part in asked.parts:
        parts[part](asked.draws, asked.seed)


if __name__ == "__main__":
    main()
