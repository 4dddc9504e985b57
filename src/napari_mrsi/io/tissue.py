"""Reading the images of grey matter, white matter and CSF that concentrations need.

The user gives either one probability map per tissue, or one segmentation. Programs number the
tissues of a segmentation differently, so its *scheme* (which labels are which tissue) must be
found. The evidence is used in this order:

1. the labels that the user gives with ``--tissue-labels``;
2. labels that are typical of FreeSurfer;
3. the names in a BIDS table beside the image;
4. the anatomy: grey matter lies between white matter and CSF, and CSF is outermost;
5. the name of the file.

Without any evidence, the scheme of FSL's FAST is assumed, and there is a warning.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np

from napari_mrsi.io.label_names import read_label_names
from napari_mrsi.io.labels import as_labels, as_probabilities
from napari_mrsi.io.scans.formats import find_label_table, image_stem
from napari_mrsi.model.geometry import Image
from napari_mrsi.model.messages import Message
from napari_mrsi.model.regions import TISSUES, LabelImage
from napari_mrsi.runtime.errors import MrsiError
from napari_mrsi.settings.concentrations import TissueSettings

Scheme = tuple[tuple[int, ...], ...]
"""Three groups of labels: those of grey matter, of white matter and of CSF, in this order."""

_FAST_SCHEME = ((2,), (3,), (1,))
_BIDS_SCHEME = ((1,), (2,), (3,))
# From FreeSurferColorLUT.txt. The labels from 1000 upwards are the parcels of aparc and wmparc.
_FREESURFER_SCHEME = (
    # The cortex and the deep nuclei.
    (3, 8, 9, 10, 11, 12, 13, 17, 18, 26, 28, 42, 47, 48, 49, 50, 51, 52, 53, 54, 58, 60, 80,
     *range(1000, 3000), *range(11100, 12200)),
    # White matter, the brain stem and the corpus callosum.
    (2, 7, 16, 41, 46, 77, 78, 79, 85, 192, *range(250, 256), *range(3000, 5003)),
    # The ventricles, the choroid plexus and CSF.
    (4, 5, 14, 15, 24, 31, 43, 44, 63, 72, 257),
)  # fmt: skip
# What the name of a label contains if it is grey matter, white matter or CSF.
_TISSUE_NAME_PATTERNS = (
    r"gr[ae]y|(^|[\W_])(c?gm|sgm)($|[\W_])|cortex",
    r"white|(^|[\W_])wm($|[\W_])",
    r"csf|spinal.?fluid|ventricle",
)
# A pattern in the file's name, the scheme that it suggests, and the programs that use such names.
_FILE_NAME_SCHEMES = (
    (r"dseg$|probseg$|tpm|spm", _BIDS_SCHEME, "BIDS and SPM"),
    (r"(^|_)(pve)?seg$|pve|fast|^p0", _FAST_SCHEME, "FSL's FAST"),
)
_MIN_CORTEX_AREA_CM2 = 300.0
"""The least contact area between grey and white matter that shows a real, folded cortex. A brain
has about 2,000 cm², and a drawing has far less."""
_MAX_WHITE_CSF_CONTACT = 0.6
"""The most that white matter may touch CSF, relative to the contact of grey matter with either."""
_MAX_TISSUE_CLASSES = 6
"""With more labels, the scheme is neither taken from the anatomy nor assumed."""
_MAX_LABELS_FOR_FILE_NAME = 12
"""With more labels, the scheme is not taken from the file's name."""


def read_tissue(
    settings: TissueSettings, read: Callable[[Path], Image]
) -> tuple[tuple[LabelImage, ...], list[Message]]:
    """Return the tissue images that the settings name, and messages about the scheme.

    The regions in the images have the names in `TISSUES`. If the settings name no image, there are
    none. ``read`` is the function that reads an image file.
    """
    if not settings.segmentation_file:
        probability_maps = []
        for tissue, file in zip(TISSUES, settings.probability_files, strict=True):
            if file:
                image = read(Path(file))
                image = replace(image, array=as_probabilities(image))
                probability_maps.append(LabelImage(image, {1: tissue}, tissue))
        return tuple(probability_maps), []

    path = Path(settings.segmentation_file)
    labels = as_labels(read(path), {}, "tissues")
    scheme, messages = _choose_scheme(labels, path, settings.tissue_labels)
    grey_labels, white_labels = scheme[:2]
    if labels.names.keys().isdisjoint(grey_labels) or labels.names.keys().isdisjoint(white_labels):
        raise MrsiError(
            f"This segmentation lacks the label {grey_labels[0]} (grey matter) or "
            f"{white_labels[0]} (white)",
            "Give its labels with --tissue-labels, or give probability maps instead",
            path,
        )
    return (_merge_into_tissues(labels, scheme),), messages


def _merge_into_tissues(labels: LabelImage, scheme: Scheme) -> LabelImage:
    """Return the segmentation with one label, or one probability map, per tissue that occurs."""
    tissue_labels = {}
    for tissue, scheme_labels in zip(TISSUES, scheme, strict=True):
        present_labels = sorted(labels.names.keys() & set(scheme_labels))
        if present_labels:
            tissue_labels[tissue] = present_labels

    array = labels.image.array
    if array.ndim == 4:  # The map with label n has the index n - 1.
        maps = [
            array[..., np.subtract(numbers, 1)].sum(axis=3) for numbers in tissue_labels.values()
        ]
        array = np.stack(maps, axis=3)
    else:
        lookup = np.zeros(max(labels.names) + 1, np.uint8)
        for new_label, old_labels in enumerate(tissue_labels.values(), 1):
            lookup[old_labels] = new_label
        array = lookup[array]
    names = dict(enumerate(tissue_labels, 1))
    return LabelImage(replace(labels.image, array=array), names, labels.title)


def _choose_scheme(
    labels: LabelImage, path: Path, user_labels: tuple[int, ...] | None
) -> tuple[Scheme, list[Message]]:
    """Return the scheme of a segmentation, and a message that says how it was found."""
    present_labels = set(labels.names)
    user_scheme = tuple((number,) for number in user_labels or ())
    # FreeSurfer's left and right white matter are 2 and 41. An image that also has both 1 and 6 is
    # not taken for FreeSurfer's.
    is_freesurfer = (
        {2, 41} <= present_labels and labels.image.array.ndim == 3 and not {1, 6} <= present_labels
    )
    # A run.json of the first release holds FAST's labels even if the user did not give them. So
    # these labels do not override FreeSurfer's scheme.
    if user_scheme and not (is_freesurfer and user_scheme == _FAST_SCHEME):
        return user_scheme, []
    if is_freesurfer:
        note = Message.note("tissue-labels", "The segmentation is FreeSurfer's.")
        return _FREESURFER_SCHEME, [note]

    best_guess = next(_guess_schemes(labels, path), None)
    if best_guess is not None:
        scheme, reason = best_guess
        return scheme, [Message.note("tissue-labels", f"{_describe_scheme(scheme)}, {reason}.")]

    if len(present_labels) > _MAX_TISSUE_CLASSES:
        raise MrsiError(
            f"It is not known which of its {len(present_labels)} labels are grey and white matter",
            "Give --tissue-labels GREY:WHITE:CSF, or put a BIDS dseg.tsv beside the segmentation",
            path,
        )
    text = (
        f"{_describe_scheme(_FAST_SCHEME)}, as in FSL's FAST, but nothing confirms that. For "
        "BIDS or SPM give --tissue-labels 1:2:3; to confirm FAST, 2:3:1."
    )
    return _FAST_SCHEME, [Message.warning("tissue-labels", text)]


def _guess_schemes(labels: LabelImage, path: Path) -> Iterator[tuple[Scheme, str]]:
    """Yield possible schemes, each with its reason, from the strongest evidence to the weakest."""
    if table := find_label_table(path):
        names = as_labels(labels.image, read_label_names(table)).names
        scheme = _scheme_from_names(names)
        if scheme[0] and scheme[1]:  # The table names both grey and white matter.
            assigned = {number for numbers in scheme for number in numbers}
            unassigned_names = [name for number, name in names.items() if number not in assigned]
            reason = "as its table says"
            if unassigned_names:
                reason += f"; {', '.join(unassigned_names[:9])} count as no tissue"
            yield scheme, reason

    if 3 <= len(labels.names) <= _MAX_TISSUE_CLASSES:
        contact_cm2 = _contact_areas_cm2(labels.image)
    else:
        contact_cm2 = np.zeros((4, 4))
    outside = 0
    for grey, white, csf in permutations((1, 2, 3)):
        grey_contact_cm2 = min(contact_cm2[grey, white], contact_cm2[grey, csf])
        is_grey_between = contact_cm2[white, csf] < _MAX_WHITE_CSF_CONTACT * grey_contact_cm2
        is_folded = contact_cm2[grey, white] > _MIN_CORTEX_AREA_CM2
        is_csf_outermost = contact_cm2[outside, white] < contact_cm2[outside, csf]
        if is_grey_between and is_folded and is_csf_outermost:
            reason = "since grey matter lies between the others, with CSF outside"
            yield ((grey,), (white,), (csf,)), reason

    # If the image is detailed enough for the anatomical test, and no scheme has passed that test,
    # then the file's name is not trusted either.
    lacks_detail = contact_cm2[1:, 1:].max() <= _MIN_CORTEX_AREA_CM2
    if lacks_detail and len(labels.names) <= _MAX_LABELS_FOR_FILE_NAME:
        for pattern, scheme, program in _FILE_NAME_SCHEMES:
            if re.search(pattern, image_stem(path).lower()):
                yield scheme, f"since the file's name is typical of {program}"


def _scheme_from_names(names: Mapping[int, str]) -> Scheme:
    """Return the scheme that the labels' names imply. A name must match exactly one tissue."""
    tissue_labels: list[list[int]] = [[], [], []]
    for number, name in names.items():
        matching_tissues = [
            index
            for index, pattern in enumerate(_TISSUE_NAME_PATTERNS)
            if re.search(pattern, name.lower())
        ]
        if len(matching_tissues) == 1:
            tissue_labels[matching_tissues[0]].append(number)
    return tuple(tuple(numbers) for numbers in tissue_labels)


def _contact_areas_cm2(image: Image) -> np.ndarray:
    """Return a symmetric (4, 4) matrix of the areas over which each two labels touch.

    The indices 1, 2 and 3 are those labels. Index 0 stands for the background and all other labels.
    """
    array = image.array
    if array.ndim == 4:  # Use the most probable label, where the probabilities add up to over 0.5.
        array = np.where(array.sum(axis=3) > 0.5, array.argmax(axis=3) + 1, 0)
    array = np.where(array <= 3, array, 0).astype(np.uint8)

    areas_cm2 = np.zeros(16)
    sizes_mm = image.geometry.voxel_size_mm
    for axis, size_mm in enumerate(sizes_mm):
        slices = np.moveaxis(array, axis, 0)
        # Two neighbours with different labels a and b get the code 4a + b.
        pair_codes = (4 * slices[1:] + slices[:-1])[slices[1:] != slices[:-1]]
        # The face between them has the area volume / size, and 100 mm² are 1 cm².
        areas_cm2 += np.bincount(pair_codes, minlength=16) * sizes_mm.prod() / size_mm / 100
    return areas_cm2.reshape(4, 4) + areas_cm2.reshape(4, 4).T


def _describe_scheme(scheme: Scheme) -> str:
    """Return the start of a sentence that lists up to five labels for each tissue."""
    grey, white, csf = (", ".join(map(str, numbers[:5])) or "none" for numbers in scheme)
    return (
        f"The segmentation's labels were taken as {grey} for grey matter, {white} for white and "
        f"{csf} for CSF"
    )
