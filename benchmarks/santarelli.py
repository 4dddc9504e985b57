"""Santarelli's experiment by varpro: its Tables 1 and 2, and its Figs. 2 to 4.

python -m benchmarks.santarelli
"""

import itertools
import time

import numpy as np
from matplotlib.figure import Figure

import napari_mrsi
from benchmarks.common import OUTPUT
from napari_mrsi.study.planner.figure import set_plain_log_ticks
from tests import santarelli as paper
from tests.synthetic import spread_over_sd

DECIBELS, AVERAGES, RUNS = (-5, -10, -15, -20), (1, 2, 4, 8, 16, 32, 64), 200
# RRMSE in per cent of a, f and d, for peak 1 and then for peak 6.
PUBLISHED = {
    (-5, 8): ((1.56, 0.41, 23.04), (1.03, 0.05, 12.72)),
    (-20, 8): ((0.27, 0.19, 9.90), (0.18, 0.017, 3.94)),
    (-5, 32): ((0.78, 0.27, 14.02), (0.53, 0.05, 8.15)),
    (-20, 32): ((0.13, 0.02, 6.75), (0.079, 0.008, 1.36)),
}


def series(decibels, averages, runs, seed, mhz=63.87, sign=1, water=paper.WATER):
    """The fit, and its RRMSE and the bound without water (6, 3), in per cent."""
    sd = paper.noise_sd(decibels, averages)
    data = paper.scan(sd, runs, seed, mhz, sign, water)
    result = napari_mrsi.fit(data, "varpro", paper.prior(mhz, sign), workers=2)
    return result, 100 * paper.rrmse(result, sign), 100 * paper.bounds(sd)


def tables():
    print("| σ² (dB) | Averages | Peak | a: ours, bound, paper | f | d |\n" + "|---" * 6 + "|")
    notes = []
    for seed, (case, published) in enumerate(PUBLISHED.items()):
        result, error, bound = series(*case, 1000, seed)
        for peak, theirs in zip((0, 5), published, strict=True):
            triples = zip(error[peak], bound[peak], theirs, strict=True)
            cells = " | ".join("{:.3g}, {:.3g}, {:g}".format(*triple) for triple in triples)
            print(f"| {case[0]} | {case[1]} | {peak + 1} | {cells} |")
        over = error[:, 0] / bound[:, 0]
        spreads = [spread_over_sd(result.amplitude(name)) for name in paper.NAMES]
        notes.append(
            f"{case}: amplitudes at {over.min():.2f} to {over.max():.2f} of the bound, spread "
            f"{min(spreads):.2f} to {max(spreads):.2f} of the SD, {result.counts['ok']} ok"
        )
    print("\n".join(notes))


def other_waters():
    cases = itertools.product((21.3, 63.87, 123.2, 297.2), (1, -1))
    over = []
    for seed, ((mhz, sign), case) in enumerate(zip(cases, itertools.cycle(PUBLISHED))):
        _, error, bound = series(*case, RUNS, seed, mhz, sign, paper.random_water(seed))
        over.append(error[:, 0] / bound[:, 0])
    print(f"8 random waters, over the bound: {np.sqrt(np.mean(np.square(over), 0)).round(2)}")


def figures():
    started = time.perf_counter(), time.process_time()
    cases = itertools.product(DECIBELS, AVERAGES)
    found = [series(*case, RUNS, seed)[1:] for seed, case in enumerate(cases)]
    print(
        f"{RUNS * len(found):,} fits: {time.perf_counter() - started[0]:.1f} s on two threads, "
        f"{time.process_time() - started[1]:.1f} s of CPU"
    )
    curves = np.reshape(found, (len(DECIBELS), len(AVERAGES), 2, 6, 3))[..., 0]
    figure = Figure((11, 3.6), layout="constrained")
    first, sixth, by_noise = figure.subplots(1, 3)
    for axes, peak in ((first, 0), (sixth, 5)):
        for decibels, rows in zip(DECIBELS, curves, strict=True):
            _pair(axes, AVERAGES, rows[..., peak], f"{decibels} dB")
        axes.set(xscale="log", yscale="log", xlabel="Averages", title=f"Peak {peak + 1}")
        set_plain_log_ticks(axes.xaxis)
        set_plain_log_ticks(axes.yaxis)
    for column in (1, 3, 5):
        _pair(by_noise, DECIBELS, curves[:, column, :, 0], f"{AVERAGES[column]} averages")
    by_noise.set(xlabel="Noise variance (dB)", xticks=DECIBELS, title="Peak 1")
    first.set_ylabel("Amplitude's RRMSE (%); lines: bound")
    for axes in (sixth, by_noise):
        axes.legend(frameon=False)
    figure.savefig(OUTPUT / "santarelli.png", dpi=90)


def _pair(axes, x, rows, label):
    (dots,) = axes.plot(x, rows[:, 0], "o", markersize=4, label=label)
    axes.plot(x, rows[:, 1], color=dots.get_color(), linewidth=1)


if __name__ == "__main__":
    OUTPUT.mkdir(exist_ok=True)
    tables()
    other_waters()
    figures()
