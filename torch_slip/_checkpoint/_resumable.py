"""Saving, loading and copying an optimizer that has constraints."""

from __future__ import annotations

import json
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._distributed._ranks import Ranks
from .._host import host_for
from .._inputs import ConstraintList
from .._modes import without_autograd
from .._problem import Problem, device_of, kind_of
from .._stepper import Stepper
from .._torch import is_distributed
from ..errors import CheckpointError
from ._constraints import digests_of, outline_of, require_same_constraints, require_same_order
from ._document import pack, require_same_method, unpack
from ._entries import entries_of, require_sound_entries

_NOT_LOADED = {"params": [], "capturable": False, "differentiable": False}


class Resumable(torch.optim.Optimizer):
    """An optimizer whose checkpoints also hold its stepper's state and outline its constraints."""

    constraints: ConstraintList
    _options: dict[str, Any]
    _process_group: Any
    _stepper: Stepper

    def _start(self, document: dict[str, Any]) -> None:
        """Go on from a checkpoint's ``document``, which is empty for a new run."""
        self._stepper.load(document.get("stepper", {}))
        self._problem: Problem | None = None
        self._saved = list(zip(self.constraints, document.get("constraints", [])))
        """Each constraint with its outline in the checkpoint, until a step has compared them."""

    def _ranks(self) -> Ranks:
        return Ranks(device_of(self._params()), self._options["across_ranks"], self._process_group)

    def _params(self) -> list[Tensor]:
        return list(dict.fromkeys(p for group in self.param_groups for p in group["params"]))

    # What a subclass defines.

    def _method(self) -> str:
        """The name under which checkpoints are written."""
        raise NotImplementedError

    def _check_group(self, group: dict[str, Any]) -> None:
        raise NotImplementedError

    def _has_own_shape(self, name: str) -> bool:
        """Whether a tensor of that name in a parameter's state must have the parameter's shape."""
        raise NotImplementedError

    def _check_plain_checkpoint(self, groups: list[dict[str, Any]]) -> None:
        """Refuse the ``groups`` of an unconstrained optimizer, unless this one can replace it."""
        raise NotImplementedError

    def _adopt(self, loaded: dict[str, Any]) -> None:
        """Finish PyTorch's part of loading a checkpoint that has passed all checks."""
        raise NotImplementedError

    def _for_pytorch(self, given: dict[str, Any]) -> dict[str, Any]:
        """What PyTorch's own loader is to see of a checkpoint."""
        return given

    def _pack(self, packed: dict[str, Any]) -> None:
        """Edit what PyTorch has packed for a checkpoint."""

    # Checkpoints and copies.

    def _match_saved(self, problem: Problem) -> bool:
        """Refuse a ``problem`` that differs from a checkpoint's. Returns whether one was loaded."""
        keys = problem.constraints.identifiers()
        require_same_constraints(self._saved_outline(), outline_of(problem), keys)
        resumed, self._saved = bool(self._saved), []
        return resumed

    def _saved_outline(self) -> list[list[Any]]:
        """The kind of each constraint, with its shapes if a checkpoint has just given them."""
        saved = {id(constraint): outline for constraint, outline in self._saved}
        return [saved.get(id(c), [kind_of(c), None]) for c in self.constraints]

    def _document(self) -> dict[str, Any]:
        if self._problem is not None and self._problem.constraints == self.constraints:
            outline = outline_of(self._problem)
        else:
            outline = self._saved_outline()
        with host_for(self._params()):
            stepper = self._stepper.state()
        return {"method": self._method(), "constraints": outline, "stepper": stepper}

    def state_dict(self) -> dict[str, Any]:
        """The optimizer's state, as tensors and plain values that ``weights_only=True`` loads."""

        def describe(_: Any, packed: dict[str, Any]) -> None:
            self._pack(packed)
            described = {
                "marks": digests_of(self.constraints, self._params()),
                "entries": entries_of(packed, self.param_groups),
            }
            pack(packed, self._document() | described)

        with self.register_state_dict_post_hook(describe, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume from ``state_dict``, or from one of the PyTorch optimizer that this replaces.

        One that is damaged or does not fit raises ``CheckpointError``, and changes nothing.
        """
        loaded: dict[str, Any] = {}

        def check(_: Any, given: dict[str, Any]) -> dict[str, Any]:
            document = unpack(given)
            self._check_document(document, given["param_groups"])
            self._check_entries(given, document.get("entries"))
            loaded.update(given, document=document)
            return self._for_pytorch(given)

        def adopt(_: Any) -> None:
            self._adopt(loaded)
            self._start(loaded["document"])

        if not isinstance(state_dict, dict):  # PyTorch would fail before any hook.
            unpack(state_dict)
        with (
            self.register_load_state_dict_pre_hook(check),
            self.register_load_state_dict_post_hook(adopt, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _check_document(self, document: dict[str, Any], groups: list[dict[str, Any]]) -> None:
        if not document:
            self._check_plain_checkpoint(groups)
            return
        require_same_method(document["method"], self._method())
        keys = self.constraints.identifiers()
        own: list[list[Any]] = [[kind_of(constraint), None] for constraint in self.constraints]
        require_same_constraints(document["constraints"], own, keys)
        params = self._params()
        for index, (_, shapes) in enumerate(document["constraints"]):
            # A callable may not be ready to run yet. Its shape is then compared at the first step.
            if shapes is not None:
                with suppress(Exception):
                    alone = partial(Problem, params, [self.constraints[index]])
                    (own[index],) = outline_of(without_autograd(alone, params))
        require_same_constraints(document["constraints"], own, keys)
        marks = digests_of(self.constraints, params)
        require_same_order(document.get("marks", []), marks)

    def _check_entries(self, given: dict[str, Any], entries: dict[str, Any] | None) -> None:
        refusal = None
        try:
            require_sound_entries(given, entries, self, self._has_own_shape)
            for saved, live in zip(given["param_groups"], self.param_groups):
                self._check_group(live | saved | _NOT_LOADED)
        except CheckpointError as error:
            refusal = error
        except ValueError as error:
            refusal = CheckpointError(f"The checkpoint has an option that cannot be used. {error}")
        # Each rank has seen only its own shards.
        if any(map(is_distributed, self._params())) and self._ranks().worst([bool(refusal)])[0]:
            refusal = refusal or CheckpointError(
                "Another rank found its part of the checkpoint damaged. See its traceback."
            )
        if refusal:
            raise refusal

    def __getstate__(self) -> dict[str, Any]:
        if self._process_group is not None:
            raise CheckpointError("A process group cannot be copied. Use state_dict() instead.")
        return super().__getstate__() | {
            "constraints": self.constraints,
            "_options": self._options,
            "_process_group": None,
            "_document": json.dumps(self._document()),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        document = state.pop("_document", None)
        super().__setstate__(state)
        if document is not None:
            self._start(json.loads(document))
