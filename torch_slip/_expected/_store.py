"""Tensors of the parameters' shape, kept in ``optimizer.state`` so that checkpoints hold them."""

from __future__ import annotations

from collections.abc import Callable
from operator import is_
from typing import Any

from torch import Tensor

from .._solver import Slot, Tile

State = dict[Tensor, dict[str, Any]]

_PREVIOUS = "expected_previous"
_GRADIENT = "expected_gradient_{}_{}"


class Store:
    """The last step's start and each row's averaged gradient, as views of a tile's pieces."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._views: dict[tuple[Tile, str], tuple[list[Any], list[Tensor]]] = {}

    def previous(self, tile: Tile) -> list[Tensor]:
        return self._pieces(tile, _PREVIOUS, lambda slot: slot.blank().copy_(slot.x))

    def gradient(self, tile: Tile, key: int, row: int) -> list[Tensor]:
        return self._pieces(tile, _GRADIENT.format(key, row), lambda slot: slot.blank().zero_())

    def _pieces(self, tile: Tile, name: str, new: Callable[[Slot], Tensor]) -> list[Tensor]:
        def tensor_of(slot: Slot) -> Tensor:
            state = self._state[slot.param]
            found = state.get(name)
            state[name] = new(slot) if found is None else slot.conform(found.to(slot.x.device))
            return state[name]

        def stored() -> list[Any]:
            return [self._state[piece.slot.param].get(name) for piece in tile.pieces]

        viewed, views = self._views.get((tile, name), ([], []))
        if not viewed or not all(map(is_, viewed, stored())):  # A trainer may move the state.
            views = tile.cut(tensor_of)
            self._views[tile, name] = stored(), views
        return views
