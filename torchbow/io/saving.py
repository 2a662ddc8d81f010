"""Writing the file of a fit or a model."""

from collections.abc import Mapping
from typing import Any

from torchbow._saved import has_nan, to_bytes
from torchbow.io.files import FileError, PathLike, writing
from torchbow.io.formats import SAVED


def write_saved(path: PathLike, contents: Mapping[str, Any]) -> None:
    if has_nan(contents.get("weights", {})):
        raise FileError(path, "would hold NaN weights; train again, at a lower learning rate")
    with writing(path, SAVED) as temporary:
        temporary.write_bytes(to_bytes(contents))
