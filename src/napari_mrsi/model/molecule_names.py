# MOVED
from napari_mrsi.model.names import counts_molecules, is_extra_peak, molecule_of, signals_of  # noqa: F401
