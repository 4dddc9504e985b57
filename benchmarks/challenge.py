"""QUEST on the ISMRM fitting challenge and the other public ¹H scans."""

from dataclasses import replace

import numpy as np

from benchmarks.common import shared_data
from tests import challenge
from tests.challenge import SCORED, Challenge, as_scan, over_creatine

BACKGROUNDS = ("spline", "subtract", "constant")
VARIANTS = [
    {},
    {"normal_priors": False},
    *({"background": each} for each in BACKGROUNDS[1:]),
    *({"basis_lineshape": each} for each in ("voigt", "lorentzian", "water", "reference")),
    {"own_phases": True},
]


def accuracy(contest):
    print(f"Mean absolute error in %: all, then {', '.join(SCORED)}")
    for options in VARIANTS:
        errors = np.abs(contest.errors(contest.fit(options=options, water=as_scan(contest.water))))
        print(f"  {options or 'default'}: {errors.mean():.2f}", errors.mean(axis=0).round(1))
    result = contest.fit()
    values, sds = over_creatine(result)
    print("  each spectrum:", np.abs(contest.errors(result)).mean(axis=1).round(1))
    print(f"  RMS of error over SD: {np.sqrt(np.mean(((values - contest.truth) / sds) ** 2)):.2f}")
    alone = np.vstack([over_creatine(contest.fit(fid))[0] for fid in contest.fids])
    print(f"  one at a time: {100 * np.abs(alone / contest.truth - 1).mean():.2f}")

    basis = contest.basis
    kept = np.array(basis.names) != "Mac"
    bare = replace(basis, names=tuple(np.array(basis.names)[kept]), fids=basis.fids[kept])
    for label, given in (("without its macromolecules", bare), ("simulated", None)):
        for background in BACKGROUNDS:
            recipe = {"sequence": "press", "sub_echoes_ms": (11, 19)}
            result = contest.fit(basis=given, simulation=recipe, options={"background": background})
            errors = contest.errors(result)
            print(
                f"  basis {label}, {background}: {np.abs(errors).mean():.1f}; median signed",
                np.median(errors, axis=0).round(),
            )


def other_noise(contest, draws=20):
    """Each spectrum's own fit is the truth, and gets fresh noise of its own level."""
    first, voxels = contest.fit(), np.arange(len(contest.fids))
    clean, truth = first.curves.fit(voxels), over_creatine(first)[0]
    noise = np.random.default_rng(0).normal(size=(draws, *clean.shape, 2)) @ [1, 1j]
    fids = clean + noise * first.quality["noise_sd"].reshape(-1, 1)
    for options in VARIANTS[:2]:
        result = contest.fit(fids.reshape(-1, fids.shape[-1]), options=options)
        values, sds = over_creatine(result).reshape(2, draws, *truth.shape)
        means = 100 * np.abs(values / truth - 1).mean(axis=(1, 2))
        print(
            f"Fresh noise, {options or 'default'}: {means.mean():.1f} ± {means.std(ddof=1):.1f}; "
            f"RMS of error over SD {np.sqrt(np.mean(((values - truth) / sds) ** 2)):.2f}"
        )


def other_checks(contest, shared):
    for extra_hz in (0, 1):
        found = {name: contest.share_found(name, extra_hz) for name in ("Gly", "Lac", "Tau")}
        print(f"Found, {extra_hz} Hz wider:", {name: f"{x:.0%}" for name, x in found.items()})
    stated, by_formula = contest.water_scaling(**challenge.STATED)
    print(
        f"Water scaling: {contest.water_scaling()[0]:.2f} mM; with the stated constants "
        f"{stated:.2f}, and by the stated formula {by_formula:.2f}"
    )
    for background in BACKGROUNDS:
        ratios = challenge.over_lcmodel(shared, background=background)
        print(f"Over LCModel, {background}:", {name: round(x, 2) for name, x in ratios.items()})
    result, correlation = challenge.against_grey_matter(shared)
    for name, r in correlation.items():
        ratio = result.ratio(name, "tCr")
        medians = f"{np.nanmedian(ratio.value):.2f} ± {np.nanmedian(ratio.sd_percent):.0f}%"
        print(f"brain-1h, {name}/tCr: {medians}, r = {r:.2f} with grey matter")


def main():
    shared = shared_data()
    contest = Challenge(shared)
    accuracy(contest)
    other_noise(contest)
    other_checks(contest, shared)


if __name__ == "__main__":
    main()
