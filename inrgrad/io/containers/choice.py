"""Opening a file of arrays by its ending, and finding one of them."""

from collections.abc import Callable
from pathlib import Path

from ..errors import ScanError, listed, suggestion
from ..images import open_array
from ..inputs import protect
from .hdf5_file import HDF5_SUFFIXES, hdf5_arrays
from .matlab import matlab_arrays
from .metaimage import METAIMAGE_SUFFIXES, open_metaimage
from .nifti import open_nifti
from .npz import npz_arrays
from .nrrd_file import open_nrrd
from .stored import Stored, at_hand

_SEVERAL: dict[tuple[str, ...], Callable[[Path], dict[str, Stored]]] = {
    HDF5_SUFFIXES: hdf5_arrays,
    (".npz",): npz_arrays,
    (".mat",): matlab_arrays,
}
_SINGLE: dict[tuple[str, ...], Callable[[Path], Stored]] = {
    (".npy",): lambda path: at_hand(path, open_array(path)),
    METAIMAGE_SUFFIXES: lambda path: open_metaimage(path).stored,
    (".nrrd", ".nhdr"): open_nrrd,
    (".nii", ".nii.gz"): open_nifti,
}
ARCHIVE_SUFFIXES = tuple(suffix for suffixes in _SEVERAL for suffix in suffixes)


def holds_arrays(path: Path) -> bool:
    return any(path.name.lower().endswith(suffixes) for suffixes in (*_SEVERAL, *_SINGLE))


def array_in(path: Path, name: str | None, ranks: tuple[int, ...] = (3, 2)) -> Stored:
    """The array of this name; or with none, the only one of the first of `ranks` that occurs."""
    protect(path)
    for suffixes, open_one in _SINGLE.items():
        if path.name.lower().endswith(suffixes):
            return open_one(path)
    every = next(read for ends, read in _SEVERAL.items() if path.suffix.lower() in ends)(path)
    arrays = {key: array for key, array in every.items() if array.dtype.kind in "uif"}
    if name is not None and (key := name.strip(" /")) in every:
        return every[key]
    largest = sorted(arrays, key=lambda key: -arrays[key].rank)
    held = listed([f"{key} {arrays[key].shape}" for key in largest], 6) or "no array of numbers"
    if name is not None:
        raise ScanError(f"{path} has no {name}{suggestion(name, largest) or f'; it holds {held}'}")
    distinct = {id(array): array for array in arrays.values()}.values()
    fitting = next(filter(None, ([a for a in distinct if a.rank == rank] for rank in ranks)), [])
    if len(fitting) == 1:
        return fitting[0]
    fix = f'; name the one to read, as in "{path.name}:{largest[0]}"' if largest else ""
    raise ScanError(f"{path} holds {held}{fix}")
