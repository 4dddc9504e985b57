"""The plots of the validation pages, from simulated data only. They are saved in docs/images.

python -m benchmarks.plots [amares] [basis] [contradictions] [quest] [regions] [tumours]

Each plot prints the sample size and the figures that its caption quotes.
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import napari_mrsi
from benchmarks.common import ROOT
from napari_mrsi.settings.simulation import BasisRecipe
from napari_mrsi.simulation.basis import simulate_basis
from tests import brain_slice, challenge, contradictions, hard_hearts, regional, tumours

IMAGES = ROOT / "docs" / "images"
# What each case of `contradictions.rows` means for a heart.
HEART_CASES = {
    "nothing": "No difference",
    "wider lines": "Wider ATP lines",
    "narrower lines": "Narrower ATP lines",
    "wider lines in a lesion": "Wider ATP lines in a lesion",
    "wider lines, voxels alone": "Wider ATP lines, single voxels",
    "shifts": "Other chemical shifts",
    "couplings": "Couplings 20% larger",
    "lineshape": "Asymmetric lines",
    "half the field": "1.5 T",
    "7 T": "7 T",
    "an extra peak": "An extra peak beside α-ATP",
    "an extra peak anywhere": "An extra peak at a random shift",
    "a missing peak": "No PCr",
    "a missing peak in a lesion": "No PCr in a lesion",
    "a minor signal rises": "High Pi",
    "a minor signal rises in a lesion": "High Pi in a lesion",
    "offset": "Offset of 4 ppm",
    "offset in a few voxels": "Offset of 4 ppm in a lesion",
    "delay": "Unknown acquisition delay",
    "baseline": "A hump in the baseline",
}


def new_figure(height_inches=3.8):
    return Figure(figsize=(9, height_inches), layout="constrained")


def draw_against_truth(axes, name, truth, value, sd):
    """Draw fitted values against true ones, with error bars of one SD and the line of identity."""
    axes.errorbar(truth, value, sd, fmt=".", markersize=3, ecolor="0.8", elinewidth=0.6)
    axes.axline((truth.mean(), truth.mean()), slope=1, color="black", linewidth=1, zorder=3)
    axes.set(xlabel=f"True {name}", ylabel=f"Fitted {name} ± SD")
    covered = np.mean(np.abs(value - truth) < 1.96 * sd)
    present = truth > 0
    error = np.median(value[present] / truth[present] - 1)
    print(f"{name}: {truth.size} voxels, {covered:.1%} within 1.96 SD, median error {error:+.1%}")


def plot_amares():
    """PCr/ATP in the 1,000 hard hearts, and the errors in units of the reported SD."""
    truths, estimates = [], []
    for seed in range(20):
        scan = hard_hearts.hard_scan(seed)
        data = napari_mrsi.Spectra.from_array(scan.fids, scan.dwell_s, scan.frequency_mhz, "31P")
        result = napari_mrsi.fit(data, prior="heart-31p", workers=1)
        truths.append(scan.pcr_over_atp)
        estimates.append(np.reshape(result.ratio("PCr/ATP"), (2, -1)))
    truth = np.hstack(truths)
    value, sd = np.hstack(estimates)

    figure = new_figure()
    left, right = figure.subplots(1, 2)
    draw_against_truth(left, "PCr/ATP", truth, value, sd)
    bin_width = 0.25
    edges = np.arange(-5, 5 + bin_width, bin_width)
    right.hist((value - truth) / sd, edges, label="Fits")
    z = np.linspace(-5, 5, 200)
    normal = truth.size * bin_width * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    right.plot(z, normal, color="black", linewidth=1, label="Standard normal")
    right.set(xlabel="(Fitted minus true PCr/ATP) / SD", ylabel="Number of voxels")
    right.legend(frameon=False, loc="upper left")
    return figure


def plot_basis():
    """Three coupled molecules, from our simulator and from the independent one of the tests."""
    points, bandwidth_hz, linewidth_hz = 2048, 1200.0, 4.0
    ranges_ppm = {"Glu": (4.0, 1.8), "Ins": (4.2, 3.1), "Lac": (1.5, 1.1)}
    empty = np.zeros(points, complex)
    sampling = napari_mrsi.Spectra.from_array(
        empty, 1 / bandwidth_hz, brain_slice.MHZ, "1H"
    ).sampling
    recipe = BasisRecipe(sub_echoes_ms=(12, 18), metabolites=tuple(ranges_ppm), basis_width_hz=0)
    basis = simulate_basis(recipe, sampling)
    decay = np.exp(-np.pi * linewidth_hz * sampling.times_s())

    def spectrum(fid):
        # The discrete transform lies half of the first sample above the lineshapes.
        return np.fft.fftshift(np.fft.fft(fid * decay)).real - fid[0].real / 2

    figure = new_figure(3.2)
    panels = figure.subplots(1, 3, width_ratios=(2, 1.4, 1))
    ppm, singlet_height = sampling.ppm_axis(), decay.sum() - 0.5
    for axes, (name, limits) in zip(panels, ranges_ppm.items(), strict=True):
        ours = spectrum(basis.fids[basis.names.index(name)]) / singlet_height
        other = spectrum(brain_slice.molecule(name, points, bandwidth_hz)) / singlet_height
        axes.plot(ppm, other, color="C1", linewidth=3, label="Independent simulation")
        axes.plot(ppm, ours, color="black", linewidth=1, label="napari-mrsi")
        axes.set(xlim=limits, xlabel="Chemical shift (ppm)", title=name)
    panels[0].set_ylabel("Relative height")
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_contradictions():
    """The error of PCr/ATP with `heart-31p`, for each way in which the subject differs from it."""
    n_voxels, seed = 200, 123
    subjects = contradictions.rows("heart-31p", seed)
    figure = new_figure(5.2)
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(3, 2))
    for row, name in enumerate(HEART_CASES):
        outcome = contradictions.outcome(subjects[name], n_voxels, seed)
        wrong_percent = 100 * outcome.confidently_wrong.mean()
        right.bar_label(right.barh(row, wrong_percent, color="C0"), fmt="%.1f", padding=3)
        # A relative error needs a true PCr/ATP above zero.
        scored = outcome.ok & (outcome.truth[0] > 0)
        print(f"{name}: {outcome.ok.sum()} voxels ok, {wrong_percent:.1f}% confidently wrong")
        if not scored.any():
            left.text(0, row, "no voxel is ok", ha="center", va="center", backgroundcolor="white")
            continue
        errors = 100 * (outcome.value[0, scored] / outcome.truth[0, scored] - 1)
        low, median, high = np.percentile(errors, (5, 50, 95))
        left.plot((low, high), (row, row), color="C0")
        left.plot(median, row, "o", color="C0")
    left.axvline(0, color="black", linewidth=1, zorder=0)
    left.set_yticks(range(len(HEART_CASES)), list(HEART_CASES.values()))
    left.set(xlabel="Error of PCr/ATP (%)", ylim=(len(HEART_CASES) - 0.4, -0.6))
    right.set_xlabel("Confidently wrong voxels (%)")
    right.margins(x=0.15)
    return figure


def plot_quest():
    """True and fitted maps of a simulated slice with a tumour, fitted with no basis given."""
    phantom = brain_slice.make_slice(snr=24, seed=10)
    result = challenge.fit_slice(phantom)
    ok = result.status[..., 0] == "ok"

    figure = new_figure(5.2)
    rows_of_panels = figure.subplots(2, 3, width_ratios=(2, 2, 3))
    for panels, name in zip(rows_of_panels, ("tCho", "tNAA"), strict=True):
        label = f"{name}/tCr"
        truth = phantom.ratio(name)
        value, sd = np.reshape(result.ratio(label), (2, *ok.shape))
        scale = {"vmin": 0, "vmax": max(truth[ok].max(), value[ok].max())}
        for axes, title, values in ((panels[0], "True", truth), (panels[1], "Fitted", value)):
            image = axes.imshow(np.where(ok, values, np.nan).T, **scale)
            axes.set(title=f"{title} {label}", xlim=(2.5, 16.5), ylim=(17.5, 1.5))
            axes.set_axis_off()
        figure.colorbar(image, ax=panels[1])
        draw_against_truth(panels[2], label, truth[ok], value[ok], sd[ok])
    return figure


def plot_regions():
    """The mean and the unmixed value of three tissues, beside the truth."""
    phantom = brain_slice.make_slice(snr=400, seed=11, tumour_radius=0.15)
    data = challenge.slice_scan(phantom)
    data = replace(data, geometry=replace(data.geometry, has_position=True))
    with tempfile.TemporaryDirectory() as folder:
        fractions = np.moveaxis(phantom.tissues, 0, -1)
        path = Path(folder, "tissues.nii")
        regional.write_fine(path, fractions, (10, 10, 10), brain_slice.FINE)
        rows = regional.rows(napari_mrsi.fit(data, "quest", regions=path, workers=1))

    figure = new_figure()
    places, bar_width = np.arange(3), 0.27
    for axes, name in zip(figure.subplots(1, 2), ("tCho", "tNAA"), strict=True):
        truth = brain_slice.pure_ratios(name)
        axes.bar(places - bar_width, truth, bar_width, color="0.6", label="truth")
        for position, method in enumerate(("mean", "unmixed")):
            tissues = [rows[region, f"{name}/tCr", method] for region in ("1", "2", "3")]
            values, sds = [row.value for row in tissues], [row.sd for row in tissues]
            axes.bar(places + position * bar_width, values, bar_width, yerr=sds, label=method)
            print(f"{name}/tCr, {method}: errors of {(100 * (values / truth - 1)).round()} %")
        axes.set_xticks(places, ("Grey matter", "White matter", "Lesion"))
        axes.set_ylabel(f"{name}/tCr")
    figure.axes[0].legend(frameon=False)
    return figure


def plot_tumours():
    """Grids that are 80% tumour without NAA, in which choline could be mistaken for NAA."""
    truths, estimates = {"tCho": [], "tNAA": []}, {"tCho": [], "tNAA": []}
    for seed, snr in enumerate(np.geomspace(10, 60, 20)):
        grid = tumours.make_grid(0.8, seed, snr=snr, echo_ms=30, has_naa=False)
        result = challenge.quest(grid.scan)
        ok = result.status.ravel() == "ok"
        for name in truths:
            truths[name].append(grid.ratio(name).ravel()[ok])
            estimates[name].append(np.reshape(result.ratio(name, "tCr"), (2, -1))[:, ok])

    figure = new_figure()
    for axes, name in zip(figure.subplots(1, 2), truths, strict=True):
        value, sd = np.hstack(estimates[name])
        draw_against_truth(axes, f"{name}/tCr", np.hstack(truths[name]), value, sd)
    return figure


PLOTS = {
    "amares": plot_amares,
    "basis": plot_basis,
    "contradictions": plot_contradictions,
    "quest": plot_quest,
    "regions": plot_regions,
    "tumours": plot_tumours,
}


def main(names):
    if not set(names) <= set(PLOTS):
        sys.exit(f"Choose from {', '.join(PLOTS)}.")
    warnings.simplefilter("ignore", napari_mrsi.MrsiWarning)
    for name in names or PLOTS:
        print(f"\n## {name}", flush=True)
        PLOTS[name]().savefig(IMAGES / f"validation-{name}.png", dpi=90)


if __name__ == "__main__":
    main(sys.argv[1:])
