"""What goes wrong on one rank is raised on both, with nothing changed, and training goes on."""

import math

import pytest
import torch
import torch.distributed as dist

from tests.distributed.cases import CASES, ROWS, Case, Fuse, hidden, named, network, noise
from tests.distributed.training import Run, mesh, refused, whole, wrap
from torch_slip import SLIP, find_feasible
from torch_slip.constraints import Between, Box, L2Ball, LinearInequality, MaxNorm
from torch_slip.errors import ConstraintError, GradientError, InfeasibleError

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")


def go_on(run):
    points = run.train(2)
    assert not torch.equal(*points)
    return points


def bad_gradient(layout, case, optimizer):
    run, twin = (Run(layout, case, optimizer) for _ in range(2))
    run.train(2)
    for name, value in [("w", math.nan), ("b", math.inf)]:
        run.backward()
        grad = getattr(run.p, name).grad
        if dist.get_rank() == 1:
            (grad if layout == "ddp" else grad.to_local())[0] = value
        refused(run, GradientError, "not finite")
    torch.testing.assert_close(go_on(run), twin.train(4)[2:], rtol=0, atol=1e-9)
    return run.point()


@pytest.mark.parametrize(
    ("layout", "case", "optimizer"),
    [
        ("ddp", "ball", "sgd"),
        ("fsdp", "row_norms", "adam"),
        ("fsdp", "box", "sgd"),
        ("ddp", "simplex_rows", "momentum"),
        ("fsdp", "scalar", "sgd"),
        ("ddp", "scalar", "adam"),
        ("fsdp", "inequalities", "adam"),
    ],
)
def test_a_bad_gradient_on_one_rank(on_both_ranks, layout, case, optimizer):
    assert torch.equal(*on_both_ranks(bad_gradient, layout, case, optimizer))


def spike(layout, case, optimizer):
    run = Run(layout, case, optimizer, torch.float32)
    run.train(2)
    for size in (1e6, 1e30):
        run.backward()
        if layout == "ddp" or dist.get_rank() == 1:
            (run.p.w.grad if layout == "ddp" else run.p.w.grad.to_local()).mul_(size)
        run.optimizer.step()
        run.checked_point()
    return run.train(2)


@pytest.mark.parametrize(
    ("layout", "case", "optimizer"),
    [
        ("ddp", "ball+scalar", "adam"),
        ("fsdp", "ball", "sgd"),
        ("fsdp", "simplex_columns", "adam"),
        ("fsdp", "scalar", "momentum"),
        ("fsdp", "ball+box", "sgd"),
    ],
)
def test_a_huge_gradient(on_both_ranks, layout, case, optimizer):
    assert torch.equal(*on_both_ranks(spike, layout, case, optimizer))


def raise_at_every_call(layout, name, error, where):
    """Rank 1 raises at the first call of the constraint, then at the second, and so on."""
    case, left = CASES[name], [0]

    def blow():
        left[0] -= 1
        if left[0] == 0 and dist.get_rank() == 1:
            raise error("broken")

    def fragile(p):
        if where == "before":
            blow()
        value = case.below(p)
        if where == "after":
            blow()
        return Fuse.apply(value, lambda: None, blow) if where == "backward" else value

    # The first calls try the callable, dozens then measure its rounding, and the last are a step's.
    for call in [*range(1, 7), *range(7, 200, 11)]:
        run = Run(layout, Case(lambda p: [lambda: fragile(p)], case.below), "adam")
        run.backward()
        before, left[0] = run.point(), call
        try:
            run.optimizer.step()
        except (error, ConstraintError) as caught:
            expected = (
                "broken" if dist.get_rank() == 1 else "constraint 0 (<lambda>) raised on rank 1"
            )
            assert expected in str(caught)
            assert torch.equal(run.point(), before)
        else:
            assert left[0] > 0
            return call, run.checked_point()
        run.train(1)
    raise AssertionError("the step never ends")


@pytest.mark.parametrize(
    ("layout", "case", "error", "where"),
    [
        ("ddp", "scalar", RuntimeError, "before"),
        ("ddp", "few_outputs", KeyboardInterrupt, "after"),
        ("ddp", "scalar", OSError, "backward"),
        ("ddp", "few_outputs", OSError, "backward"),
        ("fsdp", "scalar", OSError, "backward"),
        ("fsdp", "scalar", RuntimeError, "before"),
    ],
)
def test_a_constraint_that_raises_on_one_rank(on_both_ranks, layout, case, error, where):
    first, second = on_both_ranks(raise_at_every_call, layout, case, error, where)
    assert first[0] == second[0] > 2
    assert torch.equal(first[1], second[1])


def undefined_on_one_rank():
    """Rank 1 alone finds the constraint undefined once the bias of the output passes 0.6."""

    def limit(p):
        value = p.w.square().sum() + p.a.sum() - 9
        return value * math.nan if dist.get_rank() == 1 and p.a > 0.6 else value

    return Run("ddp", Case(lambda p: [lambda: limit(p)], lambda p: p.a - 0.6001)).train()


def test_a_check_that_fails_on_one_rank_holds_both_back(on_both_ranks):
    first, second = on_both_ranks(undefined_on_one_rank)
    assert torch.equal(first, second)
    assert first[-1, -1] > 0.4


def own_rows(p, rank):
    return torch.tanh(ROWS.chunk(2)[rank] @ p.w.T + p.b)


LOCAL = {
    "scalar": lambda h, p: (h @ p.v.T + p.a).square().mean() - 0.1,
    "few": lambda h, p: h.square().mean(0) - 0.15,
    "many": lambda h, p: h - 0.3,
    "products": lambda h, p: torch.stack([h - 0.6] + [h - 9] * 8),
}


def mean_over_ranks(kind, layout="ddp"):
    def joint(p):
        return (LOCAL[kind](own_rows(p, 0), p) + LOCAL[kind](own_rows(p, 1), p)) / 2

    def own(p):
        return joint(p) if layout == "alone" else LOCAL[kind](own_rows(p, dist.get_rank()), p)

    case = Case(lambda p: [lambda: own(p)], joint)
    return Run(layout, case, "adam", across_ranks="mean").train(3)


@pytest.mark.parametrize("kind", LOCAL)
def test_the_mean_over_ranks_is_the_constraint_on_all_rows(on_both_ranks, kind):
    first, second = on_both_ranks(mean_over_ranks, kind)
    assert torch.equal(first, second)
    torch.testing.assert_close(first, mean_over_ranks(kind, "alone"), rtol=0, atol=1e-5)


DISAGREEMENTS = {
    "data": lambda p, r: [lambda: own_rows(p, r).square().mean() - 0.9],
    "shape": lambda p, r: [lambda: p.b[: 2 + r] - 9],
    "limit": lambda p, r: [lambda: p.w.square().sum() - 9 - r],
    "interval": lambda p, r: [Between(lambda: p.a.sum(), -9, 0.3 + 0.1 * r)],
    "radius": lambda p, r: [L2Ball([p.w, p.v], 0.5 + 0.1 * r)],
    "slack_radius": lambda p, r: [L2Ball([p.w, p.v], 0.5 + 9 * r)],
    "row_norm": lambda p, r: [MaxNorm(p.w, 0.3 + r)],
    "bound": lambda p, r: [Box(p.w, -0.1, 0.1 + r)],
    "right_side": lambda p, r: [LinearInequality(p.b, torch.ones(5), -1.0 - r)],
    "count": lambda p, r: [Box(p.w, -9, 9), L2Ball(p.v, 9)][: 1 + r],
    "kind": lambda p, r: [[Box(p.w, -9, 9), L2Ball(p.w, 9)][r]],
}


def disagree(layout, kind):
    run = Run(layout, Case(lambda p: DISAGREEMENTS[kind](p, dist.get_rank())))
    run.backward()
    refused(run, ConstraintError, "rank")


@pytest.mark.parametrize(
    ("layout", "kind"),
    [("ddp", kind) for kind in DISAGREEMENTS] + [("fsdp", "limit"), ("fsdp", "slack_radius")],
)
def test_constraints_that_differ_between_ranks_are_refused(on_both_ranks, layout, kind):
    on_both_ranks(disagree, layout, kind)


def drift(case, kind):
    run = Run("ddp", case)
    fresh = run.optimizer.state_dict()
    run.train(4)
    run.backward()
    if dist.get_rank() == 1:
        if kind == "gradient":
            run.p.w.grad.add_(noise(5, 4, seed=3))
        elif kind == "no_gradient":
            run.optimizer.zero_grad()
        elif kind == "weights":
            run.p.w.data.mul_(3)
        elif kind == "rate":
            run.optimizer.param_groups[0]["lr"] = 0.0
        elif kind == "checkpoint":
            run.optimizer.load_state_dict(fresh)
    refused(run, ConstraintError, "ranks")


@pytest.mark.parametrize("case", ["ball", "scalar", "ball+box"])
@pytest.mark.parametrize("kind", ["gradient", "no_gradient", "weights", "rate", "checkpoint"])
def test_ranks_that_are_out_of_step_are_refused(on_both_ranks, case, kind):
    on_both_ranks(drift, case, kind)


def outside_on_one_shard():
    run = Run("fsdp", "box", on_infeasible="raise")
    assert find_feasible(run.params, run.optimizer.constraints) > 0
    run.train(1)
    run.backward()
    if dist.get_rank() == 1:
        run.p.w.detach().to_local()[0, 0] = 2.0
    refused(run, InfeasibleError, r"constraint 0 \(Box\) at 1.7")
    distance = find_feasible(run.params, run.optimizer.constraints)
    return distance, go_on(run)


def test_one_shard_outside_is_found_and_mended_by_both(on_both_ranks):
    first, second = on_both_ranks(outside_on_one_shard)
    assert first[0] == second[0] == pytest.approx(1.7, abs=1e-2)
    assert torch.equal(first[1], second[1])


def empty_set(layout):
    run = Run(layout, Case(lambda p: [L2Ball(p.b, 1.0), Box(p.b, lower=1.0)]))
    run.backward()
    refused(run, InfeasibleError, "No feasible point")


@pytest.mark.parametrize("layout", ["ddp", "fsdp"])
def test_an_empty_set_is_reported_on_both(on_both_ranks, layout):
    on_both_ranks(empty_set, layout)


def through_the_wrapper(layout):
    run = Run(layout, Case(lambda p: []))
    run.optimizer.constraints.append(lambda: run.model(ROWS).mean() + 0 * run.p.a.sum() - 9)
    run.backward()
    refused(run, ConstraintError, "constraint 0 .*(FSDP|DistributedDataParallel)")
    run.optimizer.constraints.clear()
    go_on(run)


@pytest.mark.parametrize("layout", ["ddp", "fsdp"])
def test_a_forward_pass_through_the_wrapper_is_refused(on_both_ranks, layout):
    on_both_ranks(through_the_wrapper, layout)


def misuse_of_shards():
    from torch.distributed.tensor import Partial, distribute_tensor

    def attempt(build, match, error=ConstraintError, **options):
        run = Run("fsdp", Case(build), **options)
        run.backward()
        refused(run, error, match)

    attempt(lambda p: [lambda: p.w.to_local().square().sum() - 9], "constraint 0 .* between ranks")
    attempt(lambda p: [lambda: hidden(p).mean() - 9], "constraint 0", RuntimeError)
    attempt(lambda p: [Box(p.w, -9, 9)], "independent", ValueError, across_ranks="independent")

    model = network()
    stale = named(list(model.parameters()))
    wrap(model, "fsdp")
    for constraint in (L2Ball(stale.w, 9), lambda: stale.w.sum() - 9):
        attempt(lambda p, c=constraint: [c], "constraint 0 .* no optimized parameter")

    extra = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    partial = distribute_tensor(torch.zeros(2), mesh(2), [Partial()]).requires_grad_()
    params = [*model.parameters(), extra, partial]
    with pytest.raises(ConstraintError, match="constraint 0 .* joins sharded"):
        find_feasible(params, L2Ball([params[0], extra], 9))
    with pytest.raises(ConstraintError, match="constraint 0 .* placements"):
        find_feasible(params, L2Ball(partial, 9))


def test_what_cannot_work_on_shards_is_refused_by_name(on_both_ranks):
    on_both_ranks(misuse_of_shards)


def independent():
    """Rank 1 takes more steps than rank 0, under another constraint."""
    w, radius = torch.zeros(2, requires_grad=True), 1.0 + dist.get_rank()
    optimizer = SLIP([w], lambda: w.dot(w) - radius**2, lr=0.3, across_ranks="independent")
    for _ in range(20 + 5 * dist.get_rank()):
        w.grad = w.detach() - 5
        optimizer.step()
        assert w.dot(w) < radius**2
    return float(w.detach().norm())


def test_independent_ranks_do_not_wait_for_each_other(on_both_ranks):
    assert on_both_ranks(independent) == pytest.approx((1, 2), abs=1e-2)


def gathered_weights():
    """A forward pass without a backward pass leaves the root's own weights gathered."""
    from torch.distributed.fsdp import fully_shard

    model = network()
    for module in (model[0], model):
        fully_shard(module, mesh=mesh(2))
    params = list(model.parameters())

    def size():
        return model[0].weight.square().sum() + model[2].weight.square().sum() - 2.5

    optimizer = SLIP(params, size, lr=1.0)
    for _ in range(2):
        optimizer.zero_grad()
        (-model(ROWS).square().mean()).backward()
        with torch.no_grad():
            model(ROWS)
        with pytest.raises(ConstraintError, match=r"constraint 0 \(size\) .*reshard"):
            optimizer.step()
        model.reshard()
        optimizer.step()
        assert sum(whole(p).square().sum() for p in params[::2]) < 2.5


def test_a_callable_that_reads_a_gathered_copy_is_refused(on_both_ranks):
    on_both_ranks(gathered_weights)
