"""The documents of formats 1 and 2, which have no digest. This description never changes.

A description is a test of one value, a list of one description for any number of items, a tuple
for a fixed number, or a dict, where "?" marks an entry that may be missing or null. Entries that
are not described served only the solvers of those releases, and are dropped.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any


def _number(least: float, most: float = 1e300, kinds: Any = (int, float)) -> Callable[[Any], bool]:
    return lambda value: type(value) in kinds and least <= value <= most


def _text(value: Any) -> bool:
    return isinstance(value, str)


def _flag(value: Any) -> bool:
    return value in (False, True)


def _numbers(value: Any) -> bool:
    return all(map(_FINITE, value if isinstance(value, list) else [value]))


_FINITE, _SIZE, _POSITIVE = _number(-1e300), _number(0), _number(1e-300)
_COUNT = _number(0, 1e15, [int])

_SCHEDULE = {
    "mu1?": _POSITIVE,
    "theta0?": _POSITIVE,
    "steps": _COUNT,
    "peak_rate": _SIZE,
    "samples": [(_POSITIVE, _POSITIVE)],
}
_FORCES = {"forces?": [_text], "slack?": _SIZE}
_OUTPUTS = {"z?": [_FINITE], "floor?": [_FINITE]}
_FILTER = (_COUNT, _COUNT, *[_FINITE] * 18)
_STATUS = (_FINITE, _SIZE, _FINITE, _flag, _COUNT, _COUNT, _COUNT, _FINITE)

_ANY_SET = _FORCES | _OUTPUTS | {"theta0?": _numbers}
_BLOCKS = {
    "Bounds": _FORCES | {"theta0?": _FINITE},
    "Function": _OUTPUTS | {"multipliers?": [_FINITE], "theta0": [_FINITE], "kappa?": [_FINITE]},
    "Average": {"z": [_FINITE], "rows": [(_FILTER, _STATUS)], "position": _COUNT}
    | {"key": _COUNT, "pace": (_FINITE,) * 3, "warned": _flag},
}

_RULE = {
    "schedule": {"k": _number(1, 1e15, [int]), "t": _number(-1, 0)}
    | dict.fromkeys(["mu_1", "theta_0", "eta", "eta_lower"], _POSITIVE),
    "baseline": (_FINITE, _SIZE, _SIZE, _POSITIVE),
    "gamma": _SIZE,
    "max_constraint": _number(-math.inf),
    "report": {"gamma_min?": _FINITE, "conditions": (_flag,) * 5}
    | dict.fromkeys(["alpha", "gamma_max", "mu_1", "stationarity"], _SIZE)
    | dict.fromkeys(["nearly_active", "failed_steps"], _COUNT)
    | {"relative_stationarity": _number(0, math.inf)},
}


def _shapes(value: Any) -> bool:
    return value is None or _conformed(value, [[[_COUNT]]], "constraints") is not None


def _is_dict(value: Any) -> bool:
    return isinstance(value, dict)


def read_older(document: dict[str, Any]) -> dict[str, Any]:
    """What is still of use in ``document``. Raises ``ValueError`` if it is damaged."""
    outer = {"method": _text, "constraints": [(_text, _shapes)], "stepper": _is_dict}
    document = _conformed(document, outer, "slip_state")
    stepper = document["stepper"]
    if document["method"].startswith("SLIP with"):
        stepper = stepper and _conformed(stepper, _RULE, "stepper")
    else:
        default = {"schedule": _SCHEDULE, "levels?": [_SIZE], "blocks": _is_dict}
        stepper = _conformed(stepper, default, "stepper")
        stepper["blocks"] = {name: _block(known, name) for name, known in stepper["blocks"].items()}
    return document | {"stepper": stepper}


def _block(known: Any, name: str) -> dict[str, Any]:
    if known == {}:
        return known
    kind = name.rpartition(".")[2]
    known = _conformed(known, _BLOCKS.get(kind, _ANY_SET), name)
    known = {key: value for key, value in known.items() if value is not None}
    if kind != "Bounds" and not known.keys() & {"z", "multipliers", "forces"}:
        raise ValueError(f"{name} has no multipliers")
    lengths = {key: len(value) for key, value in known.items() if isinstance(value, list)}
    sides = lengths.pop("kappa", 2) if "multipliers" in known else 2  # Those of a lone output.
    if sides != 2 or len({lengths[key] for key in lengths.keys() - {"forces", "pace"}}) > 1:
        raise ValueError(f"{name} has lists of unequal lengths")
    return known


def _conformed(value: Any, description: Any, path: str) -> Any:
    """``value`` with only the entries that are described."""
    if isinstance(description, dict) and isinstance(value, dict):
        kept = {}
        for key, inner in description.items():
            name = key.rstrip("?")
            if value.get(name) is not None:
                kept[name] = _conformed(value[name], inner, f"{path}.{name}")
            elif name == key:
                raise ValueError(f"{path}.{name} is missing")
            else:
                kept[name] = None
        return kept
    if isinstance(description, list | tuple) and isinstance(value, list):
        items = description * len(value) if isinstance(description, list) else description
        if len(items) == len(value):
            return [_conformed(*pair, f"{path}[{i}]") for i, pair in enumerate(zip(value, items))]
    elif callable(description) and description(value):
        return value
    raise ValueError(f"{path} cannot be {value!r:.60}")
