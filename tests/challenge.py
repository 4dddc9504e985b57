"""The public ¹H scans and how a fit of them is scored, for tests and benchmarks alike."""

import functools

import numpy as np
import pandas as pd

import napari_mrsi
from napari_mrsi.io.basis.files import basis_for
from napari_mrsi.io.images import read_image
from napari_mrsi.model.basis import BasisSet
from napari_mrsi.model.names import molecule_of
from napari_mrsi.model.singlets import measure_singlets
from napari_mrsi.model.spectra import Spectra
from napari_mrsi.pipeline import prepare
from napari_mrsi.processing.overlap import label_fractions
from napari_mrsi.runtime.threads import Work
from tests import brain_slice

SCORED = {
    "tNAA": ["NAA", "NAAG"],
    "tCho": ["GPC", "PCho"],
    "Ins": ["Ins"],
    "Glu": ["Glu"],
    "Glx": ["Glu", "Gln"],
}
READING = {"bandwidth_hz": 4000, "frequency_mhz": 123.2, "nucleus": "1H"}
# What the challenge's README states.
STATED = {"grey_t2_ms": 110, "white_t2_ms": 80, "metabolite_t2_ms": 160}
LCMODEL_READING = {"bandwidth_hz": 2000, "frequency_mhz": 127.786142, "nucleus": "1H"}
LCMODEL = {"tNAA": 1.306, "tCho": 0.250, "Ins": 0.911, "Glu": 1.171, "Glx": 1.510}


def quest(data, **settings):
    """A fit whose warnings stay on the result."""
    work = Work(1)
    return prepare(data, work=work, fitter="quest", **settings).run(work)


def over_creatine(result, names=SCORED):
    """Values and SDs, each (voxel, name)."""
    return np.transpose(
        [np.reshape(result.ratio(name, "tCr"), (2, -1)) for name in names], (1, 2, 0)
    )


def as_scan(fids):
    return Spectra.from_array(fids, 1 / 4000, 123.2, "1H")


class Challenge:
    """The 11 spectra of the ISMRM 2016 fitting challenge."""

    def __init__(self, shared):
        self.folder = shared / "fitting-challenge"
        table = pd.read_csv(self.folder / "truth.csv", index_col=0)
        creatine = table.loc[["Cr", "PCr"]].sum()
        self.truth = np.transpose([table.loc[terms].sum() / creatine for terms in SCORED.values()])
        self.names = list(table.columns)
        self.fids, self.water = (
            np.array([self._read(f"spectra/{name}.{kind}").fids.ravel() for name in self.names])
            for kind in ("RAW", "H2O")
        )
        self.basis = basis_for(as_scan(self.fids), self.folder / "press3T_30ms.BASIS")

    def _read(self, name):
        return napari_mrsi.load(self.folder / name, **READING)

    def fit(self, fids=None, **settings):
        settings.setdefault("basis", self.basis)
        return quest(as_scan(self.fids if fids is None else fids), **settings)

    def errors(self, result):
        """(spectrum, ratio), in per cent."""
        return 100 * (over_creatine(result)[0] / self.truth - 1)

    def share_found(self, name, extra_width_hz=0.0):
        """Of a signal added to the first spectrum at half of tCr, with that spectrum's width."""
        before = self.fit(self.fids[0])
        added = before.amplitude("tCr").value.item() / 2
        width_hz = before.quality["linewidth_hz"].item() - 2 + extra_width_hz  # the basis has 2 Hz
        decay = np.exp(-np.pi * width_hz * self.basis.sampling.times_s())
        after = self.fit(
            self.fids[0] + added * self.basis.fids[self.basis.names.index(name)] * decay
        )
        return (after.amplitude(name).value - before.amplitude(name).value).item() / added

    def water_scaling(self, **constants):
        """The test's tCr in mM, and what its second samples give by the stated formula."""
        data, water = (
            self._read(f"water-scaling/Cr_10mM_test_water_scaling.{kind}")
            for kind in ("RAW", "H2O")
        )
        result = quest(data, basis=self.basis, water=water, concentrations=constants)
        creatine, standard = (np.abs(scan.fids.ravel()[1]) for scan in (data, water))
        one = np.abs(self.basis.fids[self.basis.names.index("Cr"), 1])
        by_formula = creatine / one / (standard / 2) * 29697 * 1.206
        return result.derived["tCr concentration"].estimate.value.item(), by_formula


@functools.cache
def fit_lcmodels_spectrum(shared, **options):
    data, basis = shared / "lcmodel" / "data.raw", shared / "lcmodel" / "3t.basis"
    return quest(data, basis=basis, reading=LCMODEL_READING, options=options)


def over_lcmodel(shared, **options):
    """Our ratios to creatine over LCModel's, by name."""
    result = fit_lcmodels_spectrum(shared, **options)
    return {name: result.ratio(name, "tCr").value.item() / its for name, its in LCMODEL.items()}


def against_grey_matter(shared):
    """The fit of brain-1h's central 8x8, and each ratio's correlation with the grey fraction."""
    mask = np.zeros((16, 16, 1), bool)
    mask[4:12, 4:12] = True
    result = quest(shared / "brain-1h" / "csi.nii.gz", mask=mask)
    labels = read_image(shared / "brain-1h" / "segmentation.nii.gz")
    grey, white = label_fractions(labels, result.data.geometry, (2, 3))[:, mask]
    return result, {
        name: np.corrcoef(result.ratio(name, "tCr").value[mask], grey / (grey + white))[0, 1]
        for name in SCORED
    }


def slice_scan(made, **header):
    header = {"EchoTime": 0.03, "SequenceName": "csi_se"} | header
    fids = made.fids[:, :, None].astype(np.complex64)
    return Spectra.from_array(fids, 1 / made.bandwidth_hz, brain_slice.MHZ, "1H", header=header)


def fit_slice(made, *, knowing=False, **settings):
    """Its brain, with no basis or ``knowing`` the true signals, widths and macromolecules."""
    scan = slice_scan(made)
    if knowing:
        names = tuple(name for name in made.signals if name != "Lip")
        signals = np.array([made.signals[name] for name in names])
        settings["basis"] = BasisSet(names, signals, scan.sampling, echo_time_s=0.03)
    return quest(scan, mask=made.brain[..., None], **settings)


def slice_score(made, result):
    """Each ratio's error in per cent and in SDs, both (voxel, ratio), over the whole brain."""
    truth = np.transpose([made.ratio(name)[made.brain] for name in SCORED])
    values, sds = over_creatine(result)[:, made.brain.ravel()]
    return 100 * (values / truth - 1), (values - truth) / sds


def philips_pair(shared):
    """The ratios with our macromolecules, and with those of the subject's own nulled scan."""
    folder = shared / "macromolecules" / "press-3t"
    return [
        over_creatine(quest(folder / "metabolites.SDAT", nulled_file=nulled))[0, 0]
        for nulled in (None, str(folder / "nulled.SDAT"))
    ]


def made_from_a_file(path, echo_time_s, snr, count, seed=0):
    """A scan of voxels made from another simulator's basis, and their true ratios (voxel, ratio).

    They are mixtures of `brain_slice`'s grey and white matter, with one set of widths. A basis
    with no macromolecules gets the Philips subject's, and one with no glycine gets that singlet.
    """
    rng, t = np.random.default_rng(seed), np.arange(1024) / 2000
    header = {"EchoTime": echo_time_s, "SequenceName": "csi_se"}

    def scan(fids):
        return Spectra.from_array(fids, t[1], brain_slice.MHZ, "1H", header=header)

    basis = basis_for(scan(np.ones(len(t), complex)), path)
    creatine = measure_singlets(basis)[0]
    fids = basis.fids * np.exp(creatine.damping_per_s * t) / creatine.spin_amplitude
    fids *= np.exp(-np.pi * t * rng.uniform(1.5, 2.9, (len(fids), 1)))
    signals = dict(zip(map(molecule_of, basis.names), fids, strict=True))
    if "MM" not in signals:
        ppm, width_ppm, sizes = np.transpose(brain_slice.MACROMOLECULES["philips"])
        signals["MM"] = brain_slice.peaks(t, ppm, 3 * sizes, 10.0, width_ppm * brain_slice.MHZ)
    signals.setdefault("Gly", brain_slice.peaks(t, [3.55], [2], 2.2))
    grey = rng.uniform(0, 1, count)
    amounts = {
        name: grey * in_grey + (1 - grey) * in_white
        for name, (in_grey, in_white, _) in brain_slice.TISSUES.items()
    }
    clean = sum(np.outer(amounts[name], signals[name]) for name in amounts if name in signals)
    clean *= np.exp(-((np.pi * rng.uniform(4, 7, (count, 1)) * t) ** 2) / np.log(16))
    noise_sd = np.median(np.abs(np.fft.fft(clean, norm="ortho")).max(axis=1)) / snr
    noise = noise_sd * rng.normal(size=(*clean.shape, 2)) @ [1, 1j]
    truth = [sum(amounts[each] for each in terms) for terms in brain_slice.SCORED.values()]
    return scan(clean + noise), np.transpose(truth / (amounts["Cr"] + amounts["PCr"]))
