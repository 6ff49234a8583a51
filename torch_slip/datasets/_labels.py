"""From the labels that a file uses to class numbers 0..k-1."""

import math
import warnings
from array import array
from collections import Counter
from collections.abc import Iterable

import torch
from torch import Tensor

from ._faults import ContentError, TargetsWarning
from ._samples import Sample

# Where a file holds one class alone, the conventions 0/1, -1/+1 and 1/2 agree on these.
_LONE_CLASS = {-1.0: 0, 0.0: 0, 2.0: 1}


class Labels:
    """Collects the label of each sample, and numbers the classes once all are known."""

    def __init__(self, classes: Iterable[float] | None) -> None:
        self._classes = None if classes is None else _number_given_classes(classes)
        self._values = array("d")
        self._has_plus_sign = False

    def add(self, sample: Sample) -> None:
        if self._classes is None and not sample.label.is_integer():
            raise ContentError(
                f"the label {sample.label_text} is not an integer, and regression targets cannot "
                "be read. Give each class an integer.",
                "Or list all the labels in classes=.",
            )
        if self._classes is not None and sample.label not in self._classes:
            raise ValueError(
                f"the label {sample.label_text} is not in classes={list(self._classes)}. "
                "Correct the label, or add it to classes."
            )
        self._values.append(sample.label)
        self._has_plus_sign |= sample.label_text.startswith("+")

    def to_tensor(self, path: str) -> Tensor:
        classes = self._classes or self._infer_classes(path)
        return torch.tensor([classes[value] for value in self._values], dtype=torch.int64)

    def _infer_classes(self, path: str) -> dict[float, int]:
        found = sorted(set(self._values))
        if len(found) > 1:
            self._warn_of_targets(path)
            return {label: number for number, label in enumerate(found)}
        (label,) = found
        if label in _LONE_CLASS:
            return {label: _LONE_CLASS[label]}
        if label == 1 and self._has_plus_sign:
            return {label: 1}
        raise ContentError(
            f"{path}: every sample has the label {label:g}, so its class number depends on labels "
            "that are not in this file. Add samples of another class.",
            f"Or list all the labels, as in classes=({label - 1:g}, {label:g}) or "
            f"classes=({label:g}, {label + 1:g}).",
        )

    def _warn_of_targets(self, path: str) -> None:
        """Measured quantities take many values, and those in their tails occur once or twice."""
        counts = Counter(self._values)
        rare = sum(count <= 2 for count in counts.values())
        if len(counts) > 10 and rare >= len(counts) / 10:
            warning = TargetsWarning(
                f"{path}: its {len(self._values):,} samples have {len(counts):,} different labels, "
                f"from {min(counts):g} to {max(counts):g}, and {rare:,} of those occur at most "
                "twice. They look like regression targets, but each is read as a class of its "
                "own. Use a classification file, or group the targets into classes.",
                "If they are classes, list them in classes=.",
            )
            warnings.warn(warning, stacklevel=5)


def _number_given_classes(classes: Iterable[float]) -> dict[float, int]:
    try:
        labels = [] if isinstance(classes, str) else [float(label) for label in classes]
    except (TypeError, ValueError):
        labels = []
    if not labels or len(set(labels)) < len(labels) or not all(map(math.isfinite, labels)):
        raise ValueError(
            f"classes must list distinct finite labels, such as (-1, 1); found {classes!r}."
        )
    return {label: number for number, label in enumerate(labels)}
