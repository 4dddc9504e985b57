"""Gabr, Ouwerkerk and Bottomley's simulations, with all five peak fitters.

python -m benchmarks.gabr [table] [curves] [spread] [speed]
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import napari_mrsi
from benchmarks.common import OUTPUT, PEAK_FITTERS, best_time
from napari_mrsi.fitters.cfit.plane import complex_plane
from napari_mrsi.fitters.peak_model import compile_prior
from napari_mrsi.io.priors.files import read_prior
from napari_mrsi.model.lines import AMPLITUDE, DAMPING, FREQUENCY, PHASE, compute_line_fids
from napari_mrsi.pipeline import prepare
from napari_mrsi.runtime.threads import Work
from tests import gabr_table as paper
from tests.gabr_table import atp_rrmse, found_all, table2_csv, table2_scan
from tests.synthetic import spread_over_sd

ROUGH_STARTS = (
    {},
    {"off_hz": 8, "widths": (0.5, 2)},
    {"off_hz": 6, "widths": (1.5, 2.5), "phase_deg": 135},
    {"off_hz": 6, "amplitude": 1, "phase_deg": 90},
)
SIGMAS = np.arange(5, 101, 5)
TRUTH = {AMPLITUDE: paper.AMPLITUDE, FREQUENCY: paper.HZ, DAMPING: paper.DAMPING}


def prior(number=0, **start):
    with tempfile.TemporaryDirectory() as folder:
        return read_prior(str(table2_csv(Path(folder) / "table2.csv", number, **start)))


def table():
    priors = [prior(number, **start) for number, start in enumerate(ROUGH_STARTS)]
    print("σ = 25: ATP RRMSE (all lines found) for a grid of 100 a start, then 100 lone voxels")
    for fitter, roll in [*((name, False) for name in PEAK_FITTERS), ("cfit", True)]:

        def run(count, seed, start, fitter=fitter, roll=roll):
            delay_s = 0.0 if seed % 2 else None  # every other header states its delay
            return napari_mrsi.fit(table2_scan(25, count, seed, roll, delay_s), fitter, start)

        grids = [run(100, seed, start) for seed, start in enumerate(priors)]
        lone = [run(1, 100 + i, priors[i // 2 % len(priors)]) for i in range(100)]
        cells = [
            f"{atp_rrmse(*results):.2f}% ({np.mean([found_all(r) for r in results]):.0%})"
            for results in (*([grid] for grid in grids), lone)
        ]
        print(f"| {fitter}{', roll' * roll} | {' | '.join(cells)} |", flush=True)


def errors(lines):
    """Eqs. 9 and 10 over the seven ATP lines: amplitude in %, frequency in Hz, damping in %."""
    if len(lines) < 5:
        return [np.nan] * 3
    rmse = {row: np.sqrt(((lines[:, row] - true) ** 2).mean(axis=0)) for row, true in TRUTH.items()}
    return _atp_means(rmse)


def _atp_means(sds):
    return [
        np.mean((sd if row == FREQUENCY else 100 * sd / TRUTH[row])[:7]) for row, sd in sds.items()
    ]


def bounds():
    """The Cramér-Rao bounds of `errors` at σ = 1."""
    model = compile_prior(prior(), table2_scan(1, 1).sampling)
    lines, t = np.zeros((5, 11)), model.times_s
    lines[list(TRUTH)], lines[PHASE] = list(TRUTH.values()), np.radians(paper.PHASE_DEG)
    factors = 1 / paper.AMPLITUDE[:, None], 2j * np.pi * t, -t, -(t**2), 1j
    slopes = [factor * compute_line_fids(lines, t) for factor in factors]
    jacobian = np.einsum("rlp,rlt->pt", model.table_derivative, slopes)
    covariance = np.linalg.inv(2 * (jacobian.conj() @ jacobian.T).real)
    sds = np.sqrt(
        np.einsum("rlp,pq,rlq->rl", model.table_derivative, covariance, model.table_derivative)
    )
    return np.array(_atp_means({row: sds[row] for row in TRUTH}))


def curve(fitter, roll, skip_ms=None, **options):
    """At each σ, the success rate and then the errors of the successful runs."""
    rows, start = [], prior()
    for sigma in SIGMAS:
        data = table2_scan(sigma, 100, int(sigma), roll)
        result = napari_mrsi.fit(data, fitter, start, skip_ms=skip_ms, options=options)
        found = found_all(result)
        rows.append([100 * found.mean(), *errors(result.curves.lines[found])])
    return np.array(rows)


def curves():
    plain = {name: curve(name, False) for name in PEAK_FITTERS}
    plain["cfit, zero-filled 4×"] = curve("cfit", False, zero_fill=4)
    rolled = {name: curve(name, True) for name in ("amares", "cfit")}
    rolled["amares, 20 weighted points"] = curve("amares", True, weighted_points=20)
    rolled["amares, 4 points skipped"] = curve("amares", True, skip_ms=1.3)
    labels = "All lines found, %", "Amplitude RRMSE, %", "Frequency RMSE, Hz", "Damping RRMSE, %"
    bound = np.outer(SIGMAS, bounds())
    print("At σ = 25, 50, 75 and 100:", "; ".join(labels), "\nbound", bound[4::5].round(2).tolist())
    for number, drawn, shown in ((3, plain, 4), (4, rolled, 2)):
        figure = Figure(figsize=(9, 6.4 if number == 3 else 3.2), layout="constrained")
        axes = figure.subplots(*((2, 2) if number == 3 else (1, 3))).ravel()
        for column, ax in enumerate(axes[:shown]):
            for name, rows in drawn.items():
                ax.plot(SIGMAS, rows[:, column], "--" if "," in name else "-", label=name)
            if column:
                ax.plot(SIGMAS, bound[:, column - 1], "k:", label="Cramér-Rao bound")
            ax.set(xlabel="Noise σ", ylabel=labels[column])
        axes[1].legend(fontsize=7, frameon=False)
        if number == 4:
            draw_plane(axes[2])
        figure.savefig(OUTPUT / f"gabr-figure-{number}.png", dpi=90)
        for name, rows in drawn.items():
            print(f"Fig. {number}, {name}:", rows[4::5].round(2).tolist(), flush=True)


def draw_plane(ax):
    plane = complex_plane(napari_mrsi.fit(table2_scan(25, 1, roll=True), "cfit", prior()), 0)
    near = plane.span_mask(None)
    ax.plot(plane.data[near].real, plane.data[near].imag, "0.6", lw=0.8, label="data")
    circles = np.vstack(list(plane.circles.values())).T
    ax.plot(circles.real, circles.imag, "C1", lw=0.8)[0].set_label("circles")
    ax.plot(plane.snake[near].real, plane.snake[near].imag, "k", label="snake")
    ax.set(xlabel="Real", ylabel="Imaginary")
    ax.set_aspect("equal", "datalim")
    ax.legend(fontsize=7, frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))


def spread():
    print("Spread of 500 draws over the reported SD, σ = 25: amplitudes, shifts, widths, a ratio")
    for fitter in PEAK_FITTERS:
        result = napari_mrsi.fit(table2_scan(25, 500, 7), fitter, prior())
        values = result.values
        shift_variance = np.diagonal(values.shift_covariance, axis1=-2, axis2=-1)
        ratios = (
            [spread_over_sd(result.amplitude(name)) for name in result.metabolites],
            values.shift_ppm.std(axis=0) / np.sqrt(shift_variance.mean(axis=0)),
            values.linewidth_hz.std(axis=0) / np.sqrt((values.linewidth_sd**2).mean(axis=0)),
        )
        cells = " | ".join(f"{np.min(each):.2f} to {np.max(each):.2f}" for each in ratios)
        print(f"| {fitter} | {cells} | {spread_over_sd(result.ratio('PCr', 'BATP')):.2f} |")


def speed():
    print("CPU time on one core, survey included: a spectrum of a grid of 200; a lone spectrum")
    for fitter in PEAK_FITTERS:
        times = []
        for data, start in ((table2_scan(25, count), prior()) for count in (200, 1)):

            def run(data=data, start=start, fitter=fitter):
                return prepare(data, fitter=fitter, prior=start).run(Work(1))

            times.append(1e3 * best_time(run)[0] / data.geometry.n_voxels)
        print(f"| {fitter} | {times[0]:.2f} ms | {times[1]:.0f} ms |", flush=True)


def main(chosen=()):
    OUTPUT.mkdir(exist_ok=True)
    warnings.filterwarnings("ignore", "The table has no bounds")
    for part in (table, curves, spread, speed):
        if not chosen or part.__name__ in chosen:
            part()


if __name__ == "__main__":
    main(sys.argv[1:])
