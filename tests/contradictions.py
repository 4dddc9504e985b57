"""Subjects that break one of a preset's assumptions at a time, by as much as people differ.

The peaks are written from the physics, and read nothing from the presets. Only `quest`'s subject
takes its signals from the package's spin simulation, which is tested elsewhere.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from napari_mrsi.model.spectra import Sampling, Spectra
from napari_mrsi.pipeline import prepare
from napari_mrsi.runtime.threads import Work
from napari_mrsi.settings.simulation import BasisRecipe
from napari_mrsi.simulation.basis import simulate_basis

ONE, TWO, THREE = ((0, 1),), ((-8, 0.5), (8, 0.5)), ((-16, 0.25), (0, 0.5), (16, 0.25))


class Peak(NamedTuple):
    """``width_hz`` is its own Lorentzian width; ``ppm`` is None for a signal of the basis."""

    amount: float
    ppm: float | None = None
    width_hz: float = 2.0
    lines: tuple = ONE


@dataclass(frozen=True)
class Subject:
    """``ratios`` name the peaks above and below the line. ``snr`` is that of the tallest peak.

    ``lesion`` holds the peaks that differ in the first ``lesion_share`` of the voxels.
    """

    settings: dict
    nucleus: str
    mhz: float
    centre_ppm: float
    peaks: dict
    ratios: dict
    shim_hz: tuple
    snr: float
    stray_ppm: float
    offset_ppm: float = 0.0
    delay_s: float = 0.0
    delay_known: bool = True
    lopsided: bool = False
    unphased: dict = field(default_factory=dict)
    lesion: dict = field(default_factory=dict)
    lesion_share: float = 1 / 6
    lesion_offset_ppm: float = 0.0
    alone: bool = False

    def changed(self, names, **changes):
        """Its peaks of these names, with each field passed through a function."""
        return {
            name: peak._replace(**{key: f(getattr(peak, key)) for key, f in changes.items()})
            for name, peak in self.peaks.items()
            if name in names.split()
        }

    def having(self, peaks):
        return replace(self, peaks=self.peaks | peaks)


ATP = "gATP aATP bATP"
_ATP = {
    "gATP": Peak(1, -2.5, 14, TWO), "aATP": Peak(1, -7.55, 14, TWO),
    "bATP": Peak(1, -16.15, 17, THREE),
}  # fmt: skip
_PME, _PDE, _OVER_ATP = "PE PC", "GPE GPC", "gATP"
# Gaussian humps: ppm, full width in ppm, protons.
_MACROMOLECULES = (
    (0.9, 0.17, 26), (1.21, 0.15, 10), (1.41, 0.17, 18), (1.68, 0.2, 16), (2.04, 0.2, 36),
    (2.27, 0.18, 16), (2.99, 0.17, 13), (3.21, 0.15, 5), (3.8, 0.45, 30),
)  # fmt: skip
BRAIN_MM = {
    "NAA": 11, "NAAG": 1.2, "Cr": 4.2, "PCr": 3.8, "GPC": 1.1, "PCh": 0.5, "Ins": 6, "Glu": 9.5,
    "Gln": 3, "Ala": 0.5, "Asp": 1.5, "GABA": 1.2, "GSH": 1.6, "Gly": 0.7, "Lac": 0.5, "PE": 1.4,
    "sIns": 0.3, "Tau": 1.4, "MM": 1,
}  # fmt: skip


def _subject(prior, nucleus, mhz, centre, peaks, ratios, shim, snr, stray):
    settings = {"prior": prior} if prior else {"fitter": "quest"}
    return Subject(settings, nucleus, mhz, centre, peaks, ratios, shim, snr, stray)


def _phosphorus(prior, peaks, ratios, snr):
    return _subject(prior, "31P", 49.9, -4, _ATP | peaks, ratios, (6, 18), snr, 0.03)


def _esters(pe, pc, gpe, gpc):
    places = {"PE": (pe, 6.78), "PC": (pc, 6.24), "GPE": (gpe, 3.5), "GPC": (gpc, 2.94)}
    return {name: Peak(*each, 11) for name, each in places.items()}


SUBJECTS = {
    "heart-31p": _phosphorus(
        "heart-31p",
        {"PCr": Peak(1.9, 0, 7), "Pi": Peak(0.2, 4.9, 12), "PDE": Peak(0.5, 2.9, 22),
         "DPG2": Peak(0.3, 5.4, 19), "DPG3": Peak(0.3, 6.3, 19)},
        {"PCr/ATP": ("PCr", _OVER_ATP), "PCr/gATP": ("PCr", "gATP")}, 18,
    ),
    "muscle-31p": _phosphorus(
        "muscle-31p",
        {"PCr": Peak(4, 0, 4), "Pi": Peak(0.55, 4.85, 9), "PDE": Peak(0.3, 2.95, 11),
         "NAD": Peak(0.1, -8.28, 14)},
        {"PCr/ATP": ("PCr", _OVER_ATP), "Pi/PCr": ("Pi", "PCr")}, 40,
    ),
    "brain-31p": _phosphorus(
        "brain-31p",
        {"PCr": Peak(1.45, 0, 5), "Pi": Peak(0.3, 4.82, 9), "NAD": Peak(0.15, -8.28, 14),
         **_esters(0.75, 0.12, 0.27, 0.44)},
        {"PCr/ATP": ("PCr", _OVER_ATP), "PME/PDE": (_PME, _PDE)}, 20,
    ),
    "liver-31p": _phosphorus(
        "liver-31p",
        {"Pi": Peak(0.8, 5.2, 13), "NAD": Peak(0.85, -8.28, 14), "UDPG": Peak(0.7, -9.7, 16),
         "PtdC": Peak(0.5, 2.06, 16), **_esters(0.3, 0.4, 0.6, 0.85)},
        {"PME/PDE": (_PME, _PDE), "Pi/ATP": ("Pi", _OVER_ATP)}, 14,
    ),
    "brain-1h": _subject(
        "brain-1h", "1H", 123.2, 4.65,
        {"NAA": Peak(1.7, 2.01, 2), "Cr": Peak(1, 3.03, 2.5), "Cho": Peak(0.9, 3.21, 2),
         "CrCH2": Peak(0.45, 3.92, 3), "Lac": Peak(0.05, 1.31, 2, ((-3.5, 0.5), (3.5, 0.5)))},
        {"Cho/NAA": ("Cho", "NAA"), "Cho/Cr": ("Cho", "Cr"), "NAA/Cr": ("NAA", "Cr")},
        (3, 7), 20, 0.003,
    ),
    "prostate-1h": _subject(
        "prostate-1h", "1H", 123.2, 4.65,
        {"Cit": Peak(2, 2.62, 4), "Cr": Peak(0.4, 3.03, 3), "Cho": Peak(0.7, 3.21, 3),
         "Spm": Peak(0.4, 3.11, 11)},
        {"(Cho+Cr)/Cit": ("Cho Cr", "Cit"), "Cho/Cr": ("Cho", "Cr")}, (3, 7), 20, 0.003,
    ),
    "glucose-2h": _subject(
        "glucose-2h", "2H", 26.2, 4.8,
        {"HDO": Peak(3, 4.78, 9), "Glc": Peak(1, 3.83, 11), "Glx": Peak(0.9, 2.37, 8),
         "Lac": Peak(0.3, 1.35, 6)},
        {"Glx/HDO": ("Glx", "HDO"), "Glc/HDO": ("Glc", "HDO"), "Lac/Glx": ("Lac", "Glx")},
        (2, 6), 25, 0.01,
    ),
    "pyruvate-13c": _subject(
        "pyruvate-13c", "13C", 32.1, 175,
        {"Pyr": Peak(3, 171, 6), "Lac": Peak(1.2, 183.25, 6), "PyrH": Peak(0.25, 179.4, 6),
         "Ala": Peak(0.3, 176.6, 6), "Bic": Peak(0.3, 160.95, 6)},
        {"Lac/Pyr": ("Lac", "Pyr"), "Bic/Pyr": ("Bic", "Pyr")}, (4, 14), 40, 0.03,
    ),
    "quest": _subject(
        None, "1H", 123.2, 4.65, {name: Peak(mm) for name, mm in BRAIN_MM.items()},
        {f"{name}/tCr": (terms, "Cr PCr") for name, terms in
         {"tNAA": "NAA NAAG", "tCho": "GPC PCh", "Ins": "Ins", "Glu": "Glu", "Glx": "Glu Gln",
          "Lac": "Lac"}.items()},
        (3, 7), 20, 0.001,
    ),
}  # fmt: skip
# What differs by tissue: the peaks whose T2 varies and by how many Hz; a foreign peak; a peak that
# disease takes away; and one that it raises, with the factor.
_VARIES = {
    "heart-31p": (ATP, 20, Peak(0.4, -8.28, 14), "PCr", ("Pi", 6)),
    "muscle-31p": (ATP, 20, Peak(0.8, 4.1, 12), "PCr", ("Pi", 6)),
    "brain-31p": (ATP, 20, Peak(0.4, 2.2, 40), "PCr", ("PC", 6)),
    "liver-31p": (ATP, 20, Peak(0.3, 1.2, 20), "GPC", ("PE", 4)),
    "brain-1h": ("Cr CrCH2", 3, Peak(0.4, 2.4, 3), "NAA", ("Lac", 30)),
    "prostate-1h": ("Cho Cr", 4, Peak(0.3, 3.42, 8), "Cit", ("Cho", 3)),
    "glucose-2h": ("Glc Glx", 8, Peak(0.3, 3.2, 8), "Glx", ("Lac", 5)),
    "pyruvate-13c": ("Lac Bic", 12, Peak(1.5, 163.5, 8), "Bic", ("Lac", 6)),
    "quest": ("Cr PCr Glu Ins", 1, Peak(8, 2.4, 2), "NAA NAAG", ("Lac", 9)),
}


def _elsewhere(foreign, subject, rng):
    """The foreign peak at any place among the others that is a linewidth from each of them."""
    places = [peak.ppm for peak in subject.peaks.values() if peak.ppm is not None]
    places = np.array(places or [1.31, 2.01, 3.03, 3.21, 3.55, 3.92])  # a basis's tall lines
    width_ppm = (foreign.width_hz + max(subject.shim_hz)) / subject.mhz
    while True:
        ppm = rng.uniform(places.min() - 2 * width_ppm, places.max() + 2 * width_ppm)
        if np.abs(places - ppm).min() > width_ppm and not (subject.nucleus == "1H" and ppm > 4):
            return foreign._replace(ppm=ppm)


def rows(name, seed=0):
    """The subjects that contradict one preset, or `quest`, by what each breaks.

    Any other ``seed`` draws the shifts anew, and adds a row with the foreign peak elsewhere.
    """
    usual, (varies, hz, foreign, lost, (raised, factor)) = SUBJECTS[name], _VARIES[name]
    proton, rng = usual.nucleus == "1H", np.random.default_rng(1 + seed)
    wider = usual.changed(varies, width_hz=lambda width: width + hz)
    narrower = usual.changed(varies, width_hz=lambda width: width - min(hz, 0.4 * width))
    every = " ".join(usual.peaks)
    apart = 0.01 if proton else 2.5 * usual.stray_ppm
    missing = usual.changed(lost, amount=lambda _: 0)
    risen = usual.changed(raised, amount=lambda amount: amount * factor)
    far = {"1H": 0.6, "2H": 0.9}.get(usual.nucleus, 4)
    tallest = max(peak.amount for peak in usual.peaks.values()) * (3 if name == "quest" else 1)
    hump = Peak(3 * tallest, usual.centre_ppm + (-2 if proton else 4), 250 if proton else 600)
    found = {
        "nothing": usual,
        "wider lines": usual.having(wider),
        "narrower lines": usual.having(narrower),
        "wider lines in a lesion": replace(usual, lesion=wider),
        "wider lines, voxels alone": replace(usual.having(wider), alone=True),
        "shifts": usual.having(
            {n: p._replace(lines=_moved(p.lines, rng.uniform(-1, 1) * apart * usual.mhz))
             for n, p in usual.peaks.items()}
        ),
        "lineshape": replace(usual, lopsided=True),
        "half the field": replace(usual, mhz=usual.mhz * 0.52),
        "7 T": replace(usual, mhz=usual.mhz * 2.4, shim_hz=tuple(2 * hz for hz in usual.shim_hz)),
        "an extra peak": usual.having({"foreign": foreign}),
        "a missing peak": usual.having(missing),
        "a missing peak in a lesion": replace(usual, lesion=missing),
        "a minor signal rises": usual.having(risen),
        "a minor signal rises in a lesion": replace(usual, lesion=risen),
        "offset": replace(usual, offset_ppm=far),
        "offset in a few voxels": replace(usual, lesion_offset_ppm=far),
        "delay": replace(usual, delay_s=3e-4 if proton else 2.3e-3, delay_known=False),
        "baseline": usual.having({"hump": hump}),
    }  # fmt: skip
    if seed:
        found["an extra peak anywhere"] = usual.having({"foreign": _elsewhere(foreign, usual, rng)})
    if any(len(peak.lines) > 1 for peak in usual.peaks.values()):
        stretched = usual.changed(every, lines=lambda lines: [(1.2 * hz, a) for hz, a in lines])
        found["couplings"] = usual.having(stretched)
    if name == "muscle-31p":
        spent = missing | {"Pi": Peak(4.5, 4.1, 14)}
        found |= {
            "ischaemia": usual.having(spent),
            "ischaemia in part": replace(usual, lesion=spent, lesion_share=0.5),
        }
    if proton:
        fat = {"CH2": Peak(5 * tallest, 1.3, 25), "CH3": Peak(0.7 * tallest, 0.9, 25)}
        found["fat"] = replace(usual, unphased=fat | {"allylic": Peak(0.6 * tallest, 2.1, 35)})
    return found


def _moved(lines, hz):
    return [(place + hz, share) for place, share in lines]


def _citrate(mhz):
    """The AB quartet of 0.15 ppm and 16 Hz, with its outer lines mostly dephased."""
    root = np.hypot(0.15 * mhz, 16)
    inner, outer = (root - 16) / 2, (root + 16) / 2
    return (-outer, 0.07), (-inner, 0.5), (inner, 0.5), (outer, 0.07)


@functools.cache
def _basis(sampling, delay_s=0.0):
    """With no width of its own, and the subject's macromolecules as one measured signal."""
    names = tuple(name for name in BRAIN_MM if name != "MM")
    recipe = BasisRecipe(sequence="press", echo_time_ms=30, metabolites=names)
    basis, t = simulate_basis(recipe, sampling, delay_s), sampling.times_s(delay_s)
    ppm, width, protons = np.transpose(_MACROMOLECULES)[..., None]
    humps = protons * np.exp(2j * np.pi * sampling.to_hz(ppm) * t - 25 * t)
    humps *= _gaussian(width * sampling.frequency_mhz, t)
    return replace(basis, names=(*basis.names, "MM"), fids=np.vstack([basis.fids, humps.sum(0)]))


def _gaussian(hz, t):
    return np.exp(-((np.pi * hz * t) ** 2) / (4 * np.log(2)))


def simulate(subject, count, seed=0):
    """The scan, the settings that fit it, and each voxel's peaks."""
    rng, mhz, proton = np.random.default_rng(seed), subject.mhz, subject.nucleus == "1H"
    band = max({"1H": 12, "2H": 30}.get(subject.nucleus, 48) * mhz, 1000)
    sampling = Sampling(512, 1 / band, mhz, subject.nucleus, subject.centre_ppm)
    t, settings = sampling.times_s(subject.delay_s), dict(subject.settings)
    if "fitter" in settings:
        settings["basis"] = _basis(sampling)

    def signal(name, peak):
        lines = (
            [(a + b, x * y) for a, x in peak.lines for b, y in _citrate(mhz)]
            if name == "Cit"
            else peak.lines
        )
        stray = rng.normal(0, subject.stray_ppm * mhz)
        fid = sum(share * np.exp(2j * np.pi * (hz + stray) * t) for hz, share in lines)
        if peak.ppm is None:
            basis = _basis(sampling, subject.delay_s)
            fid = fid * basis.fids[basis.names.index(name)]
        else:
            fid = fid * np.exp(2j * np.pi * sampling.to_hz(peak.ppm) * t)
        return peak.amount * fid * np.exp(-np.pi * peak.width_hz * rng.uniform(0.9, 1.1) * t)

    # The noise is set by the usual subject, so that a change of the peaks leaves it as it is.
    usual = next(each for each in SUBJECTS.values() if each.settings == subject.settings)
    whole = sum(signal(*each) for each in usual.peaks.items()) * _gaussian(
        np.mean(subject.shim_hz), t
    )
    noise_sd = np.abs(np.fft.fft(whole, 4096)).max() / np.sqrt(len(t)) / subject.snr
    fids, truths = [], []
    for voxel in range(count):
        within = voxel < round(subject.lesion_share * count)
        peaks, atp = subject.peaks | (subject.lesion if within else {}), rng.uniform(0.8, 1.2)
        peaks = {
            name: peak._replace(
                amount=peak.amount * (atp if name in ATP else rng.uniform(0.8, 1.2))
            )
            for name, peak in peaks.items()
        }
        shim = rng.uniform(*subject.shim_hz)
        fid = sum(signal(*each) for each in peaks.items()) * _gaussian(shim, t)
        if subject.lopsided:  # a third of the voxel lies at another field
            fid *= 0.67 + 0.33 * np.exp(2j * np.pi * (shim + 2) * t)
        fat = sum(signal(*each) for each in subject.unphased.items())
        fid += fat * rng.random() * np.exp(2j * np.pi * (rng.random() + rng.uniform(-8, 8) * t))
        ppm = subject.offset_ppm + within * subject.lesion_offset_ppm
        ppm += rng.uniform(-1, 1) * (0.06 if proton else 0.2)
        fid *= np.exp(2j * np.pi * (ppm * mhz * t + rng.random()))
        fids.append(fid + rng.normal(0, noise_sd, (len(t), 2)) @ [1, 1j])
        truths.append(peaks)
    facts = {"centre_ppm": subject.centre_ppm}
    facts |= {"delay_s": subject.delay_s} if subject.delay_known else {}
    groups = fids if subject.alone else [np.array(fids)]
    scans = [Spectra.from_array(each, 1 / band, mhz, subject.nucleus, **facts) for each in groups]
    return scans, settings, truths


class Outcome(NamedTuple):
    """Each (ratio, voxel), but ``ok`` (voxel,). A ratio with nothing below its line is NaN."""

    value: np.ndarray
    sd: np.ndarray
    truth: np.ndarray
    ok: np.ndarray

    @property
    def confidently_wrong(self):
        """For each voxel: `ok`, with a ratio that is over 20% and over 3 SD off."""
        error = np.abs(self.value - self.truth)
        return self.ok & ((error > 0.2 * self.truth) & (error > 3 * self.sd)).any(axis=0)

    @property
    def covered(self):
        return np.abs(self.value - self.truth) < 1.96 * self.sd


def outcome(subject, count, seed=0, **changes):
    scans, settings, truths = simulate(subject, count, seed)
    work = Work(1)
    results = [prepare(scan, work=work, **settings | changes).run(work) for scan in scans]
    maps = [[np.reshape(r.ratio(name), (2, -1)) for r in results] for name in subject.ratios]
    value, sd = np.stack([np.hstack(each) for each in maps], axis=1)

    def total(names):
        return np.array([sum(peaks[name].amount for name in names.split()) for peaks in truths])

    truth = [total(a) / np.where(total(b), total(b), np.nan) for a, b in subject.ratios.values()]
    return Outcome(
        value, sd, np.array(truth), np.hstack([r.status.ravel() == "ok" for r in results])
    )
