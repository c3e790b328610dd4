"""Reading a table that is written out in a test."""

import io
import warnings
from itertools import product

from dembase import DemographicWarning, read_counts


def read(content, reader=read_counts, says=(), **options):
    """The array in some text, bytes, file or DataFrame. There must be just one warning with each text in `says`."""
    if isinstance(content, str):
        content = content.encode()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        array = reader(io.BytesIO(content) if isinstance(content, bytes) else content, **options)
    remarks = [str(warning.message) for warning in caught if warning.category is DemographicWarning]
    expected = [says] if isinstance(says, str) else says
    assert len(remarks) == len(expected), remarks
    for text in expected:
        assert any(text in remark for remark in remarks), remarks
    return array


def cells(array):
    """Each cell by its labels, in an order that owes nothing to the dimensions' order. None is missing."""
    keys = product(*(dimension.keys for dimension in array.dimensions))
    values = array.to_numpy().ravel().tolist()
    return {" ".join(sorted(key)): None if value != value else value for key, value in zip(keys, values, strict=True)}
