"""mrsi.tree, the file with which the MRS plugin of FSLeyes opens a result folder.

The file lists the folder's images as an indented tree, each with a key in brackets. The plugin
finds the metabolites from the entry with the key ``raw-concentrations``. It offers every entry that
has the placeholder ``{metab}`` in a menu, and opens the other entries at once.
"""

from collections.abc import Iterable
from pathlib import Path, PurePosixPath

_TREE_FILE = "mrsi.tree"
# The SDs do not use the plugin's key "sd", because the plugin takes that to be in per cent.
_COMMON_ENTRIES = """\
spectra
    data.nii.gz (fit-data)
    fit.nii.gz (fit-fit)
    baseline.nii.gz (fit-baseline)
    residual.nii.gz (fit-residual)
maps
    amplitude
        {metab}.nii.gz (raw-concentrations)
    amplitude_sd
        {metab}.nii.gz (amplitude-sd)
    quality
        snr.nii.gz (SNR)
        linewidth_hz.nii.gz (FWHM)
"""


def write_fsleyes_tree(folder: Path, ratio_paths: Iterable[str]) -> None:
    """Write the tree, with an entry for each of the ratio maps at these paths."""
    ratio_entries = []
    for number, path in enumerate(ratio_paths, 1):
        file_name = PurePosixPath(path).name
        if file_name.isascii():  # the plugin reads the tree in the locale's encoding
            ratio_entries.append(f"        {file_name} (ratio-{number})\n")

    text = _COMMON_ENTRIES
    if ratio_entries:
        text += "    ratio\n" + "".join(ratio_entries)
    (folder / _TREE_FILE).write_text(text, encoding="ascii")
