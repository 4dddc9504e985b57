"""Whether QUEST's SDs hold the model's own error, with no basis given.

python -m benchmarks.model_error [rat] [philips] [challenge] [Siemens]
"""

import sys

import numpy as np

from benchmarks.common import shared_data
from napari_mrsi.model.spectra import Spectra
from tests import brain_slice
from tests.challenge import SCORED, made_from_a_file, over_creatine, quest, slice_scan

SEEDS = range(10, 16)
"""Others than those with which the constants were chosen."""
FILES = {
    "challenge": ("fitting-challenge/press3T_30ms.BASIS", 0.03),
    "Siemens": ("basis/press-3t-te35-siemens.BASIS", 0.035),
}
VOXELS, FITTED_ALONE = 32, 6


def voxels_of(source, snr, seed):
    """FIDs (voxel, time), a scan with their header, and the true ratios (voxel, ratio)."""
    if source in FILES:
        file, echo_time_s = FILES[source]
        scan, truth = made_from_a_file(shared_data() / file, echo_time_s, snr, VOXELS, seed)
        return scan.fids.reshape(VOXELS, -1), scan, truth
    made = brain_slice.make_slice(snr=snr, seed=seed, macromolecules=source)
    chosen = np.random.default_rng(seed).permutation(made.brain.sum())[:VOXELS]
    truth = np.transpose([made.ratio(name)[made.brain] for name in SCORED])
    return made.fids[made.brain][chosen], slice_scan(made), truth[chosen]


def scores(fids, like, truth):
    """Errors and SDs (2, voxel, ratio), in per cent of the truth."""
    header = {"EchoTime": like.acquisition.echo_time_s.value, "SequenceName": "csi_se"}
    scan = Spectra.from_array(fids, like.sampling.dwell_s, brain_slice.MHZ, "1H", header=header)
    values, sds = over_creatine(quest(scan))
    return 100 * np.array([values - truth, sds]) / truth


def main():
    print(f"In per cent, each of {', '.join(SCORED)} over tCr")
    for source in sys.argv[1:] or (*brain_slice.MACROMOLECULES, *FILES):
        for snr in (20, 200, 2000):
            together, alone = [], []
            for seed in SEEDS:
                fids, like, truth = voxels_of(source, snr, seed)
                together.append(scores(fids, like, truth))
                alone += [scores(fids[[n]], like, truth[[n]]) for n in range(FITTED_ALONE)]
            for label, parts in (("together", together), ("alone", alone)):
                errors, sds = np.abs(np.hstack(parts))
                print(
                    f"{source}, SNR {snr}, {label}: mean error {errors.mean():.1f}; median SD "
                    f"{np.median(sds, axis=0).round()}; within 1.96 SD "
                    f"{(100 * np.mean(errors < 1.96 * sds, axis=0)).round()}",
                    flush=True,
                )


if __name__ == "__main__":
    main()
