"""Reading a LIBSVM (SVMlight) classification file into tensors."""

import os
from collections.abc import Iterable
from contextlib import closing

import torch
from torch import Tensor

from ._faults import ContentError
from ._features import Features
from ._labels import Labels
from ._samples import SampleParser
from ._text import numbered_lines


def read_libsvm(
    path: str | os.PathLike[str],
    *,
    n_features: int | None = None,
    zero_based: bool | None = None,
    classes: Iterable[float] | None = None,
    dtype: torch.dtype = torch.float32,
    max_bytes: float = 2**32,
) -> tuple[Tensor, Tensor]:
    """Read lines of ``label index:value ...`` as dense features and int64 labels 0..k-1.

    Compression (gzip, bzip2, xz) and encoding (UTF-8, -16, -32) are told from the content.
    Blank lines, ``#`` comments and ``qid:`` fields are skipped. To line up the files of one
    data set, give them all the same ``n_features``, ``zero_based`` and ``classes``.

    Args:
        path: The file to read.
        n_features: The number of columns. By default, just enough for the largest index.
        zero_based: Whether indices start at 0 or at 1. By default, at 0 if the file has an
            index 0 anywhere.
        classes: The file's labels in class order, so that ``classes[i]`` becomes ``i``. By
            default, the labels that occur, in increasing order.
        dtype: The floating-point type of the features.
        max_bytes: The largest feature matrix to allocate. It keeps a mistyped index, or a wide
            sparse data set, from exhausting the memory.

    Raises:
        ValueError: The content is bad or ambiguous. The message names the file and the line.
        OSError: The file cannot be opened.
        ImportError: ``libsvm-official``, from the extra ``libsvm``, is not installed.

    Warns:
        UserWarning: Without ``classes``, the labels look like the targets of a regression.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "data.txt")
    ...     _ = path.write_text("+1 1:0.5 3:2\\n-1 2:1\\n")
    ...     features, labels = read_libsvm(path)
    >>> features.tolist(), labels.tolist()
    ([[0.5, 0.0, 2.0], [0.0, 1.0, 0.0]], [1, 0])
    """
    path = os.path.expanduser(path)
    features = Features(n_features, zero_based, dtype, max_bytes)
    labels = Labels(classes)
    parser = SampleParser()
    with closing(numbered_lines(path)) as lines:
        for number, line in lines:
            try:
                if sample := parser.parse(line):
                    labels.add(sample)
                    features.add(sample.entries, number)
            except ContentError as error:
                raise ContentError(f"{path}, line {number}: {error.plain}", error.option) from None
            except ValueError as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
    return features.to_tensor(path), labels.to_tensor(path)
