"""Each preset, and `quest`, on subjects that break one of its assumptions at a time.

    python -m benchmarks.contradictions [PRESET ...] [--voxels 200] [--seed 0]

A voxel is confidently wrong if it is `ok`, and one of its ratios is over 20% and over 3 SD off.
"""

import argparse

import numpy as np

from tests.contradictions import SUBJECTS, outcome, rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("presets", nargs="*", default=list(SUBJECTS))
    parser.add_argument("--voxels", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    asked = parser.parse_args()
    print("| Preset | What differs | ok | Confidently wrong | Median error of each ratio |")
    for name in asked.presets:
        for what, subject in rows(name, asked.seed).items():
            found = outcome(subject, asked.voxels, asked.seed)
            errors = np.ma.median(np.ma.divide(found.value, found.truth), axis=1).compressed() - 1
            shares = f"{found.ok.mean():.0%} | {found.confidently_wrong.mean():.1%}"
            medians = ", ".join(f"{error:+.0%}" for error in errors)
            print(f"| {name} | {what} | {shares} | {medians} |", flush=True)


if __name__ == "__main__":
    main()
