"""A file to a grid of cells: compression, encodings, separators and workbooks."""

from __future__ import annotations

import codecs
import io
import os
import re
import zipfile
from collections import Counter
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from dembase.errors import DemographicError, listing, suggestion
from dembase.io.columns import Kind, clean_text, kind_of
from dembase.io.grid import Grid, split_rows

Source = str | os.PathLike[str] | IO[Any]

HEAD_ROWS = 400
_HEAD_CHARACTERS = 1_000_000
_SEPARATORS = "\t;|,"
_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has no long runs of accents, no symbols inside words, and no pairs such as Ã© (which are UTF-8).
_NOT_WESTERN = re.compile(
    r"\ufffd|[À-ÿ]{4}|[¡-ÿ][¡-¿][¡-ÿ]|[ÂÃ][\x80-¿]|[A-Za-z][¡-¬¯-³µ¶¸-¿ƒ†‡ˆ‰‹›˜™„‚][A-Za-z]|[£¥¯³¹¼¾][À-ÿ]|[a-z]Ÿ"
    r"|[^\x00-\x7f\xa0–—…·•]{4}|[ƒˆ‰Œ][^\x00-\x7f\xa0”»]"
)


def load_grid(source: Source, *, encoding: str | None, sheet: str | int | None, skip_rows: int) -> Grid:
    """Open a text file or workbook, known by its content and not by its name."""
    content = _read(source)
    if isinstance(content, bytes):
        content = _unpack(content)
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _workbook_grid(content, sheet, skip_rows)
        content = _decode(content, encoding)
    if sheet is not None:
        raise DemographicError("`sheet` was given, but this is a text file and not a workbook.", "Leave it out.")
    return _text_grid(content, skip_rows)


def _read(source: Source) -> bytes | str:
    if hasattr(source, "read"):
        return source.read()
    if not isinstance(source, str | os.PathLike):
        raise DemographicError(
            f"`path` must be a path or an open file, not {type(source).__name__}.", "For a DataFrame, use from_frame."
        )
    return Path(source).expanduser().read_bytes()


def _unpack(content: bytes) -> bytes:
    try:
        for mark, module in _COMPRESSIONS.items():
            if content.startswith(mark):
                return import_module(module).decompress(content)
        if not content.startswith(b"PK\x03\x04"):
            return content
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
            if "[Content_Types].xml" in names or "mimetype" in names:
                return content
            if len(names) == 1:
                return archive.read(names[0])
    except Exception as error:  # each format has errors of its own
        raise DemographicError("The file cannot be unpacked.", error, "Download or save it again.") from error
    raise DemographicError("The archive does not hold exactly one file.", listing(names), "Unpack the one to read.")


def _decode(content: bytes, encoding: str | None) -> str:
    declared = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    start = content[:2000]
    if declared is None and start.count(0) > len(start) / 4:
        declared = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    fix = "Pass `encoding`, as in encoding='cp1250', or save the file as UTF-8."
    try:
        return content.decode(declared or "utf-8")
    except LookupError:
        raise DemographicError(f"There is no encoding called {encoding!r}.", fix) from None
    except UnicodeError as error:
        if declared:
            raise DemographicError(f"The file is not in the encoding {declared}.", error, fix) from None
    text = content.decode("cp1252", errors="replace")
    if odd := _NOT_WESTERN.search(text):
        line = text.count("\n", 0, odd.start()) + 1
        raise DemographicError("The file is neither UTF-8 nor Windows-1252 text.", f"See line {line}.", fix)
    return text


def _text_grid(text: str, skip_rows: int) -> Grid:
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        text = re.sub(r'\x00+(?=[,;\t|"\r\n])', "", text)  # the padding of fixed-width exports
    if "\x00" in text:
        raise DemographicError("The file is not a text table or a workbook.", "Save it as CSV or .xlsx.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if skip_rows:  # blanked and not removed, so that rows keep their numbers
        *skipped, rest = text.split("\n", skip_rows)
        text = "\n" * len(skipped) + (rest if len(skipped) == skip_rows else "")
    if declared := re.match(r'"?sep=([ -~\t])"?[,;\t]*(?=\n)', text):
        separator, text = declared[1], text[declared.end() :]
    elif found := _find_separator(text[:_HEAD_CHARACTERS]):
        separator = found
    else:
        separator, text = "\t", _aligned_to_tabs(text)
    rows = list(islice(split_rows(text[:_HEAD_CHARACTERS], separator), HEAD_ROWS + skip_rows))
    head = _rectangle([row for row, _ in rows])
    return Grid(head, separator, text.encode(errors="replace"), [0, *(line for _, line in rows)])


def _rectangle(rows: list[list[Any]]) -> list[list[str]]:
    width = max(map(len, rows), default=0)
    return [[clean_text(cell) for cell in row] + [""] * (width - len(row)) for row in rows]


def _find_separator(text: str) -> str | None:
    """The separator that sets numbers apart in the most rows. Commas come last, since they also occur in numbers."""
    lines = [line for line in text.split("\n", HEAD_ROWS)[:HEAD_ROWS] if line.strip()]
    scores = dict.fromkeys(_SEPARATORS, 0)
    for separator in _SEPARATORS:
        for line in lines:
            cells = line.split(separator) if separator == "," else re.sub(r",\s", ",,", line).split(separator)
            scores[separator] += len(cells) > 1 and any(
                Kind.MISSING <= kind_of(clean_text(cell).strip('"')) <= Kind.NUMBER for cell in cells[:30]
            )
    best = max(scores.values())
    # Aligned columns with commas in their numbers have no comma in their header.
    spaced = sum(len(line.split()) > 1 and all(kind_of(c) != Kind.TEXT for c in line.split()[-1:]) for line in lines)
    if spaced > 2 * best or not best:
        return None if spaced else max(_SEPARATORS[::-1], key=text.count)
    return next(separator for separator, score in scores.items() if 2 * score > best)


def _aligned_to_tabs(text: str) -> str:
    """Columns set apart by spaces, as in HMD and HFD files. Lines above the table stay whole."""
    lines = text.split("\n")
    sample = [line.strip() for line in lines[:HEAD_ROWS] if line.strip()]
    # Labels may hold single spaces where wider gaps divide every row alike.
    tallies = {gap: Counter(len(re.split(gap, line)) for line in sample) for gap in (r"\s+", r"\s{2,}")}
    modes = {gap: max(((n, w) for w, n in tally.items() if w > 1), default=(0, 0)) for gap, tally in tallies.items()}
    gap = max(modes, key=lambda gap: modes[gap][0])
    rows = [re.split(gap, line.strip()) for line in lines]
    width = modes[gap][1]
    fits = [len(row) == width for row in rows]
    first = next((i for i in range(len(rows) - 1) if fits[i] and fits[i + 1]), 0)
    last = max((i for i, fit in enumerate(fits) if fit), default=0)
    for i, row in enumerate(rows[first:], first):
        if not fits[i] and row != [""] and (i < last or kind_of(row[-1]) == Kind.NUMBER and i == last + 1):
            raise DemographicError(
                f"Line {i + 1} has {len(row)} cells where the others have {width}.",
                f"It reads {lines[i].strip()[:80]!r}.",
                "In columns set apart by spaces, write a missing value as a full stop.",
            )
    return "\n".join(("\t" if fits[i] and i >= first else " ").join(row) for i, row in enumerate(rows))


def _workbook_grid(content: bytes, sheet: str | int | None, skip_rows: int) -> Grid:
    try:
        book = pd.ExcelFile(io.BytesIO(content))
    except Exception as error:  # a missing engine, or any of the engines' own errors
        raise DemographicError("The workbook cannot be opened.", error, "Save it as .xlsx or CSV.") from error
    with book:
        names = [str(name) for name in book.sheet_names]
        if sheet is None:
            tables = [name for name in names if _has_numbers(book.parse(name, header=None, nrows=HEAD_ROWS))]
            if len(tables) > 1:
                raise DemographicError(
                    f"The workbook has tables on several sheets: {listing(tables, 10)}.",
                    f"Choose one, as in sheet={tables[0]!r}.",
                )
            sheet = tables[0] if tables else 0
        elif sheet not in names and sheet not in range(len(names)):
            raise DemographicError(f"The workbook has no sheet {sheet!r}.", suggestion(str(sheet), names))
        frame = book.parse(sheet, header=None, dtype=object, na_filter=False)
    frame.iloc[:skip_rows] = ""
    return Grid(_rectangle(frame.head(HEAD_ROWS + skip_rows).to_numpy().tolist()), None, frame)


def _has_numbers(frame: pd.DataFrame) -> bool:
    kinds = np.array([[kind_of(cell) for cell in row[1:]] for row in _rectangle(frame.to_numpy().tolist())])
    return kinds.ndim == 2 and (kinds == Kind.NUMBER).any(axis=1).sum() > 1
