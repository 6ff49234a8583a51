"""The two entries that every param group gains: ``format_version`` and ``slip_state``.

Param groups are the only place that all of PyTorch's loaders carry whole. In the first one,
``slip_state`` is a JSON document. A string passes ``weights_only=True``, is cast to no dtype, and
does not depend on the number of ranks. The document carries a digest of itself, so a solver may
remember whatever it needs without a description here. It also describes the rest of the checkpoint.
"""

from __future__ import annotations

import json
import zlib
from typing import Any

from ..errors import CheckpointError
from ._older import read_older

FORMAT_VERSION = 3
PLACEHOLDERS = {"format_version": FORMAT_VERSION, "slip_state": ""}
"""Live groups have these too, because ``torch.distributed.checkpoint`` loads only known keys."""


def _digest(document: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(document, sort_keys=True).encode())


def pack(state_dict: dict[str, Any], document: dict[str, Any]) -> None:
    """Add ``document`` to ``state_dict``."""
    signed = document | {"digest": _digest(json.loads(json.dumps(document)))}
    state_dict["param_groups"][0]["slip_state"] = json.dumps(signed)


def unpack(state_dict: Any) -> dict[str, Any]:
    """The document in ``state_dict``; empty for a checkpoint of an unconstrained optimizer."""
    _require_layout(state_dict)
    group = state_dict["param_groups"][0]
    if not group.keys() & PLACEHOLDERS.keys():
        return {}
    version, text = group.get("format_version"), group.get("slip_state")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise CheckpointError(
            f"The checkpoint has format version {version}, but this release reads versions up "
            f"to {FORMAT_VERSION} and no newer one. Upgrade torch_slip."
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError(f"its format_version is {version!r}")
        return _read(text, version)
    except ValueError as error:
        raise CheckpointError(
            f"The checkpoint's slip_state is damaged: {error}. Load an earlier checkpoint, or set "
            'param_groups[0]["slip_state"] to "" to go on from the moments alone.'
        ) from error


def _read(text: Any, version: int) -> dict[str, Any]:
    if not isinstance(text, str):
        raise ValueError("it is missing, or not a string")
    if not text:
        return {}
    document = json.loads(text)
    if not isinstance(document, dict):
        raise ValueError("it is not a JSON object")
    if version < 3 and "digest" not in document:
        return read_older(document)
    if document.pop("digest", None) != _digest(document):
        raise ValueError("it has changed since it was saved")
    return document


def _require_layout(given: Any) -> None:
    groups = given.get("param_groups") if isinstance(given, dict) else None
    if not (groups and isinstance(groups, list | tuple) and isinstance(given.get("state"), dict)):
        raise CheckpointError(
            f"This {type(given).__name__} is not an optimizer's checkpoint: it lacks 'state' or "
            "'param_groups'. Pass what optimizer.state_dict() returned, or torch.load of its file."
        )
    for index, group in enumerate(groups):
        keys = group.get("params") if isinstance(group, dict) else None
        if not (isinstance(keys, list | tuple) and all(type(key) in (int, str) for key in keys)):
            raise CheckpointError(
                f"The checkpoint is damaged: param group {index} does not list its 'params'. Load "
                "an earlier checkpoint."
            )


def require_same_method(saved: str, own: str) -> None:
    """Refuse a checkpoint of another optimizer or rule."""
    if saved != own:
        raise CheckpointError(
            f"The checkpoint was written by {saved}, but this is {own}. Build the same optimizer, "
            "or load the model's weights alone."
        )
