"""One line of LIBSVM text as a checked sample, parsed by ``libsvm-official``."""

import io
import math
import re
from typing import NamedTuple

_QUERY_ID = re.compile(r"(?<=\s)qid:[^\s:]+(?!\S)")
_PADDED_VALUE = re.compile(r":\s+(?=[^\s:]+(?:\s|$))")  # "3: 0.5", which LIBSVM's C tools read
_FORMAT = "Write each line as 'label index:value index:value ...', and start comments with '#'."


class Sample(NamedTuple):
    label: float
    label_text: str
    entries: dict[int, float]


class SampleParser:
    """Strips what the library rejects, and rejects what the library lets through."""

    def __init__(self) -> None:
        try:
            from libsvm.commonutil import svm_read_problem
        except ImportError as error:
            raise ImportError(
                "reading a LIBSVM file needs the package libsvm-official. Run "
                '`pip install libsvm-official`, or `pip install ".[libsvm]"` in a clone of '
                "torch_slip. Where it has no wheel, that takes a C++ compiler with OpenMP."
            ) from error
        self._read_problem = svm_read_problem

    def parse(self, line: str) -> Sample | None:
        """The sample, or None for a blank or comment line. A bad one raises ValueError."""
        data = line.partition("#")[0].replace("\N{MINUS SIGN}", "-")
        tokens = _QUERY_ID.sub("", _PADDED_VALUE.sub(":", data)).split()
        if not tokens:
            return None
        label, *pairs = tokens
        sample = self._read(label, pairs)
        if sample is None or len(sample.entries) != len(pairs):
            raise ValueError(self._first_fault(label, pairs))
        return sample

    def _read(self, label: str, pairs: list[str]) -> Sample | None:
        """The library's reading, or None unless numbers are finite and indices non-negative."""
        text = " ".join([label, *pairs])
        if "_" in text:  # Python would read 1_0 as 10
            return None
        try:
            # The dictionary path keeps indices as written; the SciPy path renumbers some samples.
            (value,), (entries,) = self._read_problem(io.StringIO(text))
        except ValueError:
            return None
        finite = math.isfinite(value) and all(map(math.isfinite, entries.values()))
        return Sample(value, label, entries) if finite and min(entries, default=0) >= 0 else None

    def _first_fault(self, label: str, pairs: list[str]) -> str:
        """Read a rejected sample again, token by token, to say what is wrong with it."""
        if self._read(label, []) is None:
            return f"found {_quote(label)} where the label must be one finite number. {_FORMAT}"
        seen: dict[int, str] = {}
        for pair in pairs:
            sample = self._read(label, [pair])
            if sample is None:
                return self._pair_fault(pair)
            (index,) = sample.entries
            if index in seen:
                return (
                    f"index {index} is repeated, in {_quote(seen[index])} and {_quote(pair)}. "
                    "Keep one value for each index."
                )
            seen[index] = pair
        raise AssertionError("a rejected row has a faulty token")

    def _pair_fault(self, pair: str) -> str:
        index, _, value = pair.partition(":")
        if pair.count(":") != 1:
            return f"found {_quote(pair)} where an index:value pair must be. {_FORMAT}"
        if self._read("0", [f"{index}:0"]) is None:
            return (
                f"the index in {_quote(pair)} must be a non-negative integer. "
                "Number the features from 0 or from 1."
            )
        remedy = (
            "Write decimals with a point, and separate the pairs with spaces."
            if "," in value or ";" in value
            else "Replace it, or leave the pair out to mean zero."
        )
        return f"the value in {_quote(pair)} must be a finite number. {remedy}"


def _quote(token: str, limit: int = 40) -> str:
    return repr(token if len(token) <= limit else token[:limit] + "...")
