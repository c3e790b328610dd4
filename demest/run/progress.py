"""A progress bar for long runs."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dembase.errors import DemographicError

_DELAY = 1.0


@contextmanager
def progress_bar(total: int, progress: bool | None, label: str) -> Iterator[Callable[[int], None]]:
    """A function to call with the work done so far.

    With `progress=None`, the bar appears after a second, and only in a terminal or a notebook.
    """
    if progress not in (None, True, False):
        raise DemographicError(f"`progress` must be True, False or None, not {progress!r}.")
    wanted = _is_watched() if progress is None else progress
    due = time.monotonic() + (0 if progress else _DELAY)
    bar: Any = None

    def show(done: int) -> None:
        nonlocal bar
        if bar is not None:
            bar.update(done - bar.n)
        elif wanted and time.monotonic() >= due:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a notebook without widgets gets a bar of text, and a warning
                from tqdm.auto import tqdm
            bar = tqdm(total=total, initial=done, desc=label, leave=bool(progress))

    try:
        show(0)
        yield show
    finally:
        if bar is not None:
            bar.close()


def _is_watched() -> bool:
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())
