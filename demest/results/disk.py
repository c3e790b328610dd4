"""Plain reads and writes of a result's file, and putting a new file in place all at once."""

from __future__ import annotations

import errno
import os
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from math import prod
from pathlib import Path as FilePath
from typing import Any

import numpy as np

from dembase.errors import DemographicError
from demest.results.rows import Box, LazyRows, box_shape, row_blocks

# One more read costs about as much as copying this many numbers.
_CELLS_PER_READ = 1024
_RENAMES_OPEN_FILES = os.name != "nt"


class FileError(DemographicError, OSError):
    """The system refused to read or write a file. It is an OSError too, with the system's `errno`."""


@contextmanager
def naming_file(action: str, path: FilePath, *lines: str) -> Iterator[None]:
    """Turn the system's errors into ones that name the user's file."""
    try:
        yield
    except DemographicError:
        raise
    except OSError as cause:
        error = FileError(f"Cannot {action} {path}: {cause.strerror or cause}.", *lines)
        error.errno = cause.errno
        raise error from None


def file_path(name: str, path: Any) -> FilePath:
    """An absolute path, so that neither a change of directory nor a link misdirects a later step."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise DemographicError(f"`{name}` must be the name of a file, not {path!r}.")
    path = FilePath(os.path.realpath(os.path.expanduser(path)))
    if os.path.exists(path) and not os.path.isfile(path):
        raise DemographicError(f"{path} is not an ordinary file.", "Give the name of a file, such as fit.nc.")
    return path


class Handle:
    """An open file that threads read and write by offset. It stays the same file if its name is taken by another."""

    def __init__(self, path: FilePath, flags: int = os.O_RDONLY) -> None:
        self.path, self._lock = path, threading.Lock()
        self._open(flags)

    def _open(self, flags: int) -> None:
        descriptor = os.open(self.path, flags | getattr(os, "O_BINARY", 0), 0o666)
        self.file = os.fdopen(descriptor, "rb" if flags == os.O_RDONLY else "r+b", buffering=0)
        weakref.finalize(self, self.file.close)

    def close(self) -> None:
        """Close the file now, and not when the handle is dropped."""
        self.file.close()

    def read_into(self, array: np.ndarray, offset: int) -> None:
        """Fill a contiguous array."""
        view = array.data.cast("B")
        while view:
            if hasattr(os, "preadv"):  # leaves alone the position, which forked processes share
                n = os.preadv(self.file.fileno(), [view], offset)
            else:
                with self._lock:
                    self.file.seek(offset)
                    n = self.file.readinto(view)
            if not n:
                raise DemographicError(f"{self.path} has been cut short since it was opened.")
            view, offset = view[n:], offset + n

    def write(self, data: Any, offset: int) -> None:
        """Write all of a contiguous buffer."""
        view = memoryview(data).cast("B")
        with self._lock:
            self.file.seek(offset)
            while view:
                view = view[self.file.write(view) :]

    def reserve(self, size: int) -> None:
        """Claim disk space now, so that a run learns at once if there is too little."""
        self.file.truncate(size)
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(self.file.fileno(), 0, size)
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                    raise

    def sync(self) -> None:
        """Wait until what was written would survive a power cut."""
        os.fsync(self.file.fileno())

    def rename(self, path: FilePath) -> None:
        """Take the place of `path`, all at once."""
        if not _RENAMES_OPEN_FILES:
            self.close()
        os.replace(self.path, path)
        self.path = path
        if not _RENAMES_OPEN_FILES:
            self._open(os.O_RDWR)
        with suppress(OSError):  # not every system can sync a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


_claimed: weakref.WeakSet[Handle] = weakref.WeakSet()


def _drop_claims() -> None:
    # A forked worker would otherwise keep the lock after its parent was killed.
    for handle in list(_claimed):
        handle.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_claims)


def claim(path: FilePath, *, create: bool = False) -> Handle:
    """Open a file for writing, unless another run has. The claim ends with the handle or the process."""
    handle = Handle(path, os.O_RDWR | (os.O_CREAT if create else 0))
    _claimed.add(handle)
    try:
        import fcntl

        fcntl.flock(handle.file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        busy = not os.path.samestat(os.fstat(handle.file.fileno()), os.stat(path))
    except (BlockingIOError, FileNotFoundError):
        busy = True
    except (ImportError, OSError):
        busy = False  # this system or file system has no locks
    if busy:
        handle.close()
        raise DemographicError(
            f"Another run or program is using {path}.", "Wait for it to end, or choose another name."
        )
    return handle


@contextmanager
def draft(path: FilePath) -> Iterator[Handle]:
    """An empty file beside `path`, to be filled and renamed. It is removed if that fails."""
    handle = claim(name := path.with_name(path.name + ".tmp~"), create=True)
    try:
        handle.file.truncate(0)
        yield handle
    except BaseException:
        if handle.path == name:
            with suppress(OSError):
                name.unlink()
        handle.close()
        raise


class DiskRows(LazyRows):
    """Draws that lie contiguously in a file. `stamp` is some bytes and their offset, which mark the file as itself."""

    def __init__(self, handle: Handle, offset: int, shape: Sequence[int], stamp: tuple[bytes, int]) -> None:
        self._handle, self._offset, self.shape, self._stamp = handle, offset, tuple(shape), stamp
        self._row_size = prod(self.shape[1:])
        self._strides = [prod(self.shape[axis + 1 :]) for axis in range(1, len(self.shape))]

    def read(self, box: Box) -> np.ndarray:
        result = np.empty(box_shape(box), dtype="<f8")
        if not result.size:
            return result
        self._check_stamp()
        if result.shape[1:] == self.shape[1:]:
            self._handle.read_into(result, self._offset + 8 * box[0].start * self._row_size)
            return result
        # Of each row, only the stretch from the box's first cell to its last is read.
        low = sum(cut.start * stride for cut, stride in zip(box[1:], self._strides, strict=True))
        length = 1 + sum((n - 1) * stride for n, stride in zip(result.shape[1:], self._strides, strict=True))
        whole = self._row_size - length < _CELLS_PER_READ
        for rows in row_blocks(box[0].start, box[0].stop, self._row_size if whole else length):
            buffer = np.empty((rows.stop - rows.start, self._row_size if whole else length), dtype="<f8")
            if whole:
                self._handle.read_into(buffer, self._offset + 8 * rows.start * self._row_size)
                buffer = buffer[:, low:]
            else:
                for row, stretch in enumerate(buffer, rows.start):
                    self._handle.read_into(stretch, self._offset + 8 * (row * self._row_size + low))
            strides = (buffer.strides[0], *(8 * stride for stride in self._strides))
            cells = np.lib.stride_tricks.as_strided(buffer, (len(buffer), *result.shape[1:]), strides)
            result[rows.start - box[0].start : rows.stop - box[0].start] = cells
        return result

    def pick(self, cells: Sequence[np.ndarray], rows: slice) -> np.ndarray:
        if np.ptp(np.ravel_multi_index(cells, self.shape[1:])) <= len(cells[0]) * _CELLS_PER_READ:
            return super().pick(cells, rows)
        boxes = [(rows, *(slice(i, i + 1) for i in cell)) for cell in np.transpose(cells).tolist()]
        return np.stack([self.read(box).ravel() for box in boxes], axis=1)

    def _check_stamp(self) -> None:
        expected, offset = self._stamp
        found = np.empty(len(expected), dtype=np.uint8)
        self._handle.read_into(found, offset)
        if found.tobytes() != expected:
            raise DemographicError(f"{self._handle.path} has been overwritten since it was opened.", "Load it again.")
