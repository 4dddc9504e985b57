"""Writing a result folder, and reading it back. docs/results.md describes the folder's files.

`folder` directs the work, and each of the other modules handles one file or one kind of file.
"""

from napari_mrsi.io.results.folder import read_result, write_result
from napari_mrsi.io.results.record import is_result

__all__ = ["is_result", "read_result", "write_result"]
