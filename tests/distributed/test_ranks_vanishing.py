"""A rank that dies. This comes last, because any later test would need new ranks."""

import os

import torch.distributed as dist

from tests.distributed.cases import CASES, Case
from tests.distributed.training import Run, refused


def die_within_a_step():
    calls = []

    def fatal(p):
        calls.append(None)
        if len(calls) == 2 and run.steps == 2 and dist.get_rank() == 1:
            os._exit(1)
        return CASES["scalar"].below(p)

    run = Run("ddp", Case(lambda p: [lambda: fatal(p)], CASES["scalar"].below))
    run.train(2)
    run.backward()
    calls.clear()
    refused(run, RuntimeError, None)
    return len(calls)


def test_the_survivor_of_a_dead_rank_keeps_its_parameters(on_both_ranks):
    assert on_both_ranks(die_within_a_step, may_exit=True) == (2, None)
