"""What distributed training scripts do around the step."""

import pytest
import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

from tests.distributed.cases import CASES, OPTIMIZERS, ROWS, Case, batch, flat, named, network
from tests.distributed.training import Run, mesh, whole

pytestmark = pytest.mark.filterwarnings("ignore::torch_slip.errors.RestoredWarning")


def warm_up_clip_and_tighten(layout):
    case = Case(CASES["ball"].build, lambda p: flat(p.w, p.b, p.v, p.a).norm() - ball.radius)
    run, points = Run(layout, case, "adam"), []
    (ball,) = run.optimizer.constraints
    scheduler = torch.optim.lr_scheduler.LambdaLR(run.optimizer, lambda step: min(step / 3, 1))
    for run.steps in range(6):
        ball.radius = 1.2 - 0.1 * (run.steps // 2)
        run.backward()
        torch.nn.utils.clip_grad_norm_(run.params, 0.5)
        run.optimizer.step()
        scheduler.step()
        points.append(run.checked_point())
    return torch.stack(points)


@pytest.mark.parametrize("layout", ["ddp", "fsdp"])
def test_warm_up_clipping_and_a_shrinking_radius(on_both_ranks, layout):
    first, second = on_both_ranks(warm_up_clip_and_tighten, layout)
    assert torch.equal(first, second)
    torch.testing.assert_close(first, warm_up_clip_and_tighten("alone"), rtol=0, atol=1e-7)


def mixed_precision():
    from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

    model, case = network(torch.float32), CASES["ball+scalar"]
    for module in (model[0], model[2], model):
        fully_shard(module, mesh=mesh(2), mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    params, losses = list(model.parameters()), []
    optimizer = OPTIMIZERS["adam"](model.named_parameters(), case.build(named(params)))
    inputs, targets = (rows.chunk(2)[dist.get_rank()] for rows in batch(0, torch.float32))
    for _ in range(5):
        optimizer.zero_grad()
        losses.append((model(inputs) - targets).square().mean())
        losses[-1].backward()
        optimizer.step()
        assert case.holds([whole(param) for param in params])
    return float(losses[1].detach() - losses[-1].detach())


def test_layers_sharded_one_by_one_in_mixed_precision(on_both_ranks):
    assert sum(on_both_ranks(mixed_precision)) > 0


def different_branches():
    """Rank 1 uses the last layer neither in its loss nor in its share of the constraint."""

    def output(p, rank):
        hidden = torch.tanh(ROWS @ p.w.T + p.b)
        return (hidden if rank else hidden @ p.v.T + p.a).square().mean()

    case = Case(
        lambda p: [lambda: output(p, dist.get_rank()) - 0.3],
        lambda p: (output(p, 0) + output(p, 1)) / 2 - 0.3,
    )
    run = Run("alone", case, "momentum", across_ranks="mean")
    run.model.forward = lambda _: -output(run.p, dist.get_rank()).expand(16, 1)
    run.model = DistributedDataParallel(
        run.model, find_unused_parameters=True, gradient_as_bucket_view=True
    )
    return run.train()


def test_parameters_that_only_one_rank_uses(on_both_ranks):
    first, second = on_both_ranks(different_branches)
    assert torch.equal(first, second)
    assert (first[-1] != first[0]).all()
