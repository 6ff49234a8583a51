"""Two gloo ranks on loopback that stay up from one test to the next."""

import faulthandler
import multiprocessing
import os
import pickle
import tempfile
import traceback
import warnings
from datetime import timedelta
from multiprocessing.connection import wait
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

from torch_slip.errors import RestoredWarning

PATIENCE = 90
"""Seconds after which a scenario counts as hung."""

_SLOW_IMPORTS = [
    "torch._dynamo",
    "torch.distributed.checkpoint",
    "torch.distributed.fsdp",
    "pytest",
]


def _serve(rank, folder, pipe):
    os.environ.setdefault(
        "GLOO_SOCKET_IFNAME", "lo" if Path("/sys/class/net/lo").exists() else "lo0"
    )
    torch.set_num_threads(1)
    faulthandler.enable()
    warnings.simplefilter("ignore", RestoredWarning)
    timeout = timedelta(seconds=PATIENCE - 20)
    store = Path(folder, "store").as_uri()
    dist.init_process_group("gloo", store, rank=rank, world_size=2, timeout=timeout)
    while True:
        try:
            job = pipe.recv_bytes()
        except EOFError:
            os._exit(0)
        try:
            scenario, arguments, options = pickle.loads(job)
            reply = pickle.dumps((None, scenario(*arguments, **options)))
        except BaseException:
            reply = pickle.dumps((traceback.format_exc(), None))
        pipe.send_bytes(reply)


class Pair:
    """Runs a function on both ranks. After a failure or a hang, the next call starts new ones."""

    def __init__(self):
        self._processes, self._pipes = [], []

    def _start(self):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_SLOW_IMPORTS)
        self._folder = tempfile.TemporaryDirectory()
        for rank in range(2):
            ours, theirs = context.Pipe()
            arguments = rank, self._folder.name, theirs
            self._processes.append(context.Process(target=_serve, args=arguments, daemon=True))
            self._processes[-1].start()
            self._pipes.append(ours)
            theirs.close()

    def stop(self):
        for process, pipe in zip(self._processes, self._pipes):
            process.kill()
            process.join()
            pipe.close()
        if self._processes:
            self._folder.cleanup()
        self._processes, self._pipes = [], []

    def __call__(self, scenario, *arguments, may_exit=False, **options):
        """What ``scenario`` returns on each rank; None for one that ``may_exit`` and did."""
        if not self._processes:
            self._start()
        for pipe in self._pipes:
            pipe.send_bytes(pickle.dumps((scenario, arguments, options)))
        replies, patience = {}, PATIENCE
        while len(replies) < 2:
            ready = wait([pipe for pipe in self._pipes if pipe not in replies], patience)
            if not ready:
                break
            for pipe in ready:
                try:
                    replies[pipe] = pickle.loads(pipe.recv_bytes())
                except EOFError:
                    replies[pipe] = (None if may_exit else "the process died", None)
                patience = 3 if replies[pipe][0] else patience
        errors, results = zip(*(replies.get(pipe, ("no answer", None)) for pipe in self._pipes))
        # Ranks that raised the same error at the same place are still in step.
        if may_exit or errors[0] != errors[1] or "Traceback" not in (errors[0] or "Traceback"):
            self.stop()
        if any(errors):
            report = {error: f"rank {rank}: {error}" for rank, error in enumerate(errors) if error}
            pytest.fail("\n".join(report.values()), pytrace=False)
        return results
