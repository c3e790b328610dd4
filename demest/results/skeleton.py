"""A netCDF file's structure, with room set aside for the draws.

HDF5 updates its metadata in place, so a kill or a full disk in mid-update can ruin a whole file. It is therefore never
given a real one: it lays the file out in memory, once, and the draws are then written at known offsets.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from dembase.dimension import Dimension
from dembase.operations.convert import coordinate_attributes
from demest.results.disk import Handle
from demest.results.naming import Names, printable

_PAGE = 2**14


class Skeleton:
    """Add to it, `close` it, and then `copy_to` a file."""

    def __init__(self, names: Names, n_chain: int, n_draw: int, attributes: dict[str, Any]) -> None:
        import h5netcdf

        self._names, self._leading = names, {"chain": n_chain, "draw": n_draw}
        self._pages, self._attributes = _SparseFile(), attributes
        self._file = h5netcdf.File(self._pages, "w")
        self._file.attrs.update(attributes)
        self._reserved: list[str] = []

    def add_cells(self, group: str, name: str, dimensions: Sequence[Dimension], cells: np.ndarray) -> None:
        """A labelled array without draws."""
        self._group(group).create_variable(name, self._labelled(group, dimensions), "<f8", data=cells)

    def add_vector(self, group: str, name: str, vector: np.ndarray) -> str:
        """An unlabelled vector. Returns its place in the file."""
        self._group(group).dimensions[f"{name}_index"] = len(vector)
        return self._group(group).create_variable(name, [f"{name}_index"], vector.dtype, data=vector).name

    def reserve_draws(self, group: str, name: str, dimensions: Sequence[Dimension]) -> str:
        """Room for a variable's draws. Returns its place in the file."""
        for leading, n in self._leading.items():
            self._coordinate(group, leading, np.arange(n), "<i8")
        return self._reserve(group, name, [*self._leading, *self._labelled(group, dimensions)], "<f8")

    def reserve_bytes(self, group: str, name: str, n_slot: int, size: int) -> str:
        """Room for some slots of bytes. Returns its place in the file."""
        dims = {f"{name}_slot": n_slot, f"{name}_byte": size}
        self._group(group).dimensions.update(dims)
        return self._reserve(group, name, list(dims), "u1")

    def close(self) -> dict[str, int]:
        """The offset of each reserved place."""
        import h5py

        self._file.close()
        with h5py.File(self._pages, "r") as file:
            return {place: file[place].id.get_offset() for place in self._reserved}

    @property
    def size(self) -> int:
        """The size of the whole file."""
        return self._pages.size

    def copy_to(self, handle: Handle) -> None:
        """Write the structure to an empty file."""
        handle.reserve(self.size)
        for number, page in self._pages.pages.items():
            handle.write(page[: max(0, self.size - number * _PAGE)], number * _PAGE)

    def _group(self, name: str) -> Any:
        if name not in self._file.groups:
            self._file.create_group(name).attrs.update(self._attributes)
        return self._file[name]

    def _coordinate(self, group: str, name: str, labels: np.ndarray, dtype: Any, **attributes: str) -> None:
        if name not in self._group(group).dimensions:
            self._group(group).dimensions[name] = len(labels)
            self._group(group).create_variable(name, [name], dtype, data=labels).attrs.update(attributes)

    def _labelled(self, group: str, dimensions: Sequence[Dimension]) -> list[str]:
        import h5py

        names = [self._names.dimension(dimension) for dimension in dimensions]
        for name, dimension in zip(names, dimensions, strict=True):
            if name not in self._group(group).dimensions:
                labels = np.array([printable(label) for label in dimension.labels], dtype=object)
                self._coordinate(group, name, labels, h5py.string_dtype(), **coordinate_attributes(dimension))
        return names

    def _reserve(self, group: str, name: str, dims: Sequence[str], dtype: str) -> str:
        variable = self._group(group).create_variable(name, dims, dtype)
        variable[(0,) * len(dims)] = 0  # HDF5 allots a contiguous variable all its room at the first write
        self._reserved.append(variable.name)
        return str(variable.name)


class _SparseFile(io.RawIOBase):
    """A file in memory that holds only the pages that were written."""

    def __init__(self) -> None:
        self.pages: dict[int, bytearray] = {}
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def readinto(self, buffer: Any) -> int:
        return self._transfer(buffer, writing=False)

    def write(self, buffer: Any) -> int:
        n = self._transfer(buffer, writing=True)
        self.size = max(self.size, self._position)
        return n

    def _transfer(self, buffer: Any, *, writing: bool) -> int:
        view, done = memoryview(buffer).cast("B"), 0
        while done < len(view):
            number, start = divmod(self._position + done, _PAGE)
            n = min(len(view) - done, _PAGE - start)
            page = self.pages.get(number) or bytearray(_PAGE)
            if writing:
                page[start : start + n] = view[done : done + n]
                self.pages[number] = page
            else:
                view[done : done + n] = page[start : start + n]
            done += n
        self._position += done
        return done
