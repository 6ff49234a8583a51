"""``batches=`` takes real loaders, and leaves the training loop's own pass over them alone."""

import copy

import pytest
import torch
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

from tests.expected.problems import Plane, adam, train
from torch_slip import find_feasible

LOADERS = {
    "shuffled": lambda: DataLoader(range(96), 16, shuffle=True),
    "generator": lambda: DataLoader(
        range(96), 16, True, generator=torch.Generator().manual_seed(1)
    ),
    "distributed": lambda: DataLoader(range(96), 16, sampler=DistributedSampler(range(96), 1, 0)),
    "persistent": lambda: DataLoader(range(96), 16, True, num_workers=1, persistent_workers=True),
}


def recording(plane, batches):
    """An optimizer, and the set of samples on which it has evaluated its constraint last."""
    limit, used = plane.limit(batches=batches), set()
    limit.fn = lambda batch: (used.clear(), used.update(batch.tolist()), plane.mean(batch))[-1]
    return adam(plane, limit), used


@pytest.mark.parametrize("kind", LOADERS)
def test_the_loop_sees_the_batches_that_it_would_see_alone(kind):
    def epochs(constrained):
        torch.manual_seed(0)
        plane, loader, own, theirs = Plane(), LOADERS[kind](), [], []
        optimizer, used = recording(plane, loader)
        for _ in range(2):
            for batch in loader:
                own.append(batch.tolist())
                if constrained:
                    theirs += train(plane, optimizer, 1, used.copy, decay=False)
        return own, theirs

    (alone, _), (beside, theirs) = epochs(False), epochs(True)
    assert beside == alone
    assert set().union(*theirs[:6]) == set().union(*theirs[6:]) == set(range(96))
    assert theirs[:6] != theirs[6:]


@pytest.mark.parametrize("kind", ["shuffled", "generator", "distributed"])
@pytest.mark.parametrize("steps", [6, 8])
def test_a_resumed_run_gets_the_same_batches_whatever_the_random_state(kind, steps):
    optimizer, used = recording(plane := Plane(), LOADERS[kind]())
    train(plane, optimizer, steps, decay=False)
    saved, other = copy.deepcopy(optimizer.state_dict()), copy.deepcopy(plane)
    expected = train(plane, optimizer, 8, used.copy, decay=False)

    torch.manual_seed(7)
    resumed, used = recording(other, LOADERS[kind]())
    resumed.load_state_dict(saved)
    assert train(other, resumed, 8, used.copy, decay=False) == expected
    assert torch.equal(other.w, plane.w)


def test_a_stream_without_a_length():
    class Stream(IterableDataset):
        def __iter__(self):
            return iter(range(2048))

    plane = Plane(start=1.0)
    limit = plane.limit(batches=DataLoader(Stream(), 256))
    find_feasible([plane.w], limit)
    assert plane.truth() < 1
    train(plane, adam(plane, limit), 10)


def test_a_prepared_loader_does_not_move_the_end_of_an_accumulation():
    accelerate = pytest.importorskip("accelerate")
    accelerator = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=4)
    plane, loaders = Plane(), (DataLoader(range(count), 4) for count in (40, 8))
    training, other = accelerator.prepare(*loaders)
    optimizer, ends = accelerator.prepare(adam(plane, plane.limit(batches=other))), []
    try:
        for number, _ in enumerate(training, 1):
            with accelerator.accumulate():
                accelerator.backward(plane.loss())
                optimizer.step()
            ends += [number] * accelerator.sync_gradients
    finally:
        accelerate.state.GradientState._reset_state()
        accelerate.state.AcceleratorState._reset_state(True)
    assert ends == [4, 8, 10] and optimizer.optimizer.info.step == 3
