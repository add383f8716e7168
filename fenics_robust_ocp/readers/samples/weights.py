"""The weights of samples, in a file of their own or beside the samples."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import ProblemError
from ...runtime.parallel import Array
from ...runtime.progress import warn
from ..file_errors import reading
from ..limits import SAMPLES
from .options import MARGIN_HINT, Options
from .value_files import WEIGHTS, ValueFile, open_values

_MOST_WEIGHTS = 10**8


def weights_in(path: Path, said: Options) -> Array:
    """The weights in a file."""
    if said.name is None and path.suffix.lower() == ".npz":
        said = replace(said, name=WEIGHTS)
    file = open_values(path, said, lambda rows, columns, _: min(rows, columns) == 1, _MOST_WEIGHTS)
    with reading(path):
        count = math.prod(file.shape)
        if not count or sum(length > 1 for length in file.shape) > 1:
            raise ProblemError(
                f"found shape {file.shape}. Give the weights in one row or column. {MARGIN_HINT}"
            )
        if count > _MOST_WEIGHTS:
            raise ProblemError(f"it holds more than the limit of {_MOST_WEIGHTS:,} weights.")
        SAMPLES.require(12 * count)
        weights = np.array(file.array(), dtype=float).ravel()
        faulty = np.flatnonzero(~(np.isfinite(weights) & (weights > 0)))
        if faulty.size:
            raise ProblemError(
                f"weight {faulty[0] + 1} of {len(weights)} is {weights[faulty[0]]}. Weights must "
                "be positive; leave out the samples that have none."
            )
    for warning in file.contents.warnings:
        warn("%s: %s", path, warning)
    return weights


def stored_weights(
    files: list[ValueFile], path: Path | None, decimal: str | None, count: int
) -> Array | None:
    """The weights of a folder, at ``path``, or else those in archives."""
    if path is not None:
        try:
            weights = weights_in(path, Options(decimal=decimal))
        except ProblemError as error:
            raise ProblemError(
                f"{error} To pass arguments for the weights, keep them outside the folder and use "
                "`read_weights`."
            ) from None
    elif any(file.contents.has_weights for file in files):
        path = files[0].path
        weights = np.concatenate([weights_in(file.path, Options(WEIGHTS)) for file in files])
    else:
        return None
    if len(weights) != count:
        raise ProblemError(
            f"{path}: found {len(weights)} weights for {count} samples. Give one each."
        )
    return weights
