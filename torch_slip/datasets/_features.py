"""From sparse samples to a dense feature matrix."""

import operator
from array import array

import torch
from torch import Tensor

from ._faults import ContentError, TooLargeError


class Features:
    """Collects the entries of each sample, and places them once the first index is known."""

    def __init__(
        self, n_features: int | None, zero_based: bool | None, dtype: torch.dtype, max_bytes: float
    ) -> None:
        if zero_based not in (None, True, False):
            raise ValueError(f"zero_based must be True, False or None; found {zero_based!r}.")
        if not (isinstance(dtype, torch.dtype) and dtype.is_floating_point):
            raise ValueError(f"dtype must be a floating-point torch.dtype; found {dtype!r}.")
        if not max_bytes > 0:
            raise ValueError(f"max_bytes must be positive; found {max_bytes!r}.")
        self._n_features = None if n_features is None else _column_count(n_features)
        self._zero_based = zero_based
        self._dtype = dtype
        self._max_bytes = min(max_bytes, torch.iinfo(torch.int64).max)
        self._first_index = 0 if zero_based else 1
        self._last_index = -1
        self._last_index_line = 0
        self._lines, self._lengths = array("q"), array("q")  # one item for each sample
        self._indices, self._values = array("q"), array("d")  # one item for each entry

    def add(self, entries: dict[int, float], line: int) -> None:
        if 0 in entries:
            if self._zero_based is not None and not self._zero_based:
                raise ValueError(
                    "found index 0, but zero_based=False numbers the features from 1. "
                    "Correct the index, or pass zero_based=True."
                )
            self._first_index = 0
        if (largest := max(entries, default=-1)) > self._last_index:
            self._last_index, self._last_index_line = largest, line
        self._lines.append(line)
        if self._columns_used > self._width or self._bytes > self._max_bytes:
            return  # The file will be refused. The rest is only measured, for the message.
        self._lengths.append(len(entries))
        self._indices.extend(entries)
        self._values.extend(entries.values())

    def to_tensor(self, path: str) -> Tensor:
        if not self._lines:
            raise ValueError(f"{path}: found no samples. Check that it is the right file.")
        if self._width == 0:
            raise ContentError(
                f"{path}: found labels but no index:value pair. Check that it is the right file.",
                "To read samples that are all zero, pass n_features=.",
            )
        self._check_size(path)
        matrix = torch.zeros(len(self._lines), self._width, dtype=self._dtype, device="cpu")
        if self._values:
            rows = torch.repeat_interleave(torch.frombuffer(self._lengths, dtype=torch.int64))
            columns = torch.frombuffer(self._indices, dtype=torch.int64) - self._first_index
            values = torch.frombuffer(self._values, dtype=torch.float64).to(self._dtype)
            self._check_range(path, rows, values)
            matrix[rows, columns] = values
        return matrix.to(torch.get_default_device())

    @property
    def _columns_used(self) -> int:
        return max(self._last_index + 1 - self._first_index, 0)

    @property
    def _width(self) -> int:
        return self._n_features or self._columns_used

    @property
    def _bytes(self) -> int:
        return len(self._lines) * self._width * self._dtype.itemsize

    def _check_size(self, path: str) -> None:
        index = f"{path}, line {self._last_index_line}: index {self._last_index}"
        if self._columns_used > self._width:
            raise ValueError(
                f"{index} does not fit n_features={self._n_features} when indices start at "
                f"{self._first_index}. Correct the index, or pass n_features={self._columns_used} "
                "or more."
            )
        if self._bytes > self._max_bytes:
            cause = f"{path}: n_features={self._n_features}" if self._n_features else index
            raise TooLargeError(
                f"{cause} makes the dense matrix {len(self._lines)} x {self._width}, or "
                f"{self._bytes:,} bytes, above the limit of {self._max_bytes:,.0f}. "
                "Check that width.",
                f"If it is right and the memory is there, pass max_bytes={self._bytes}.",
                self._bytes,
            )

    def _check_range(self, path: str, rows: Tensor, values: Tensor) -> None:
        overflows = values.isinf().nonzero()
        if len(overflows):
            entry = int(overflows[0])
            raise ContentError(
                f"{path}, line {self._lines[int(rows[entry])]}: the value {self._values[entry]!r} "
                f"at index {self._indices[entry]} overflows {self._dtype}. Rescale the feature.",
                "Or pass dtype=torch.float64.",
            )


def _column_count(n_features: int) -> int:
    if isinstance(n_features, bool) or not hasattr(n_features, "__index__") or n_features < 1:
        raise ValueError(f"n_features must be a positive integer or None; found {n_features!r}.")
    return operator.index(n_features)
