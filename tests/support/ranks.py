"""Real processes that form a gloo group on loopback, and run whatever function they are sent."""

import multiprocessing
import os
import pickle
import signal
import sys
import traceback
import warnings

import torch
import torch.distributed as dist

PATIENCE_SECONDS = 120  # only a hang takes this long


class Ranks:
    def __init__(self, count, directory):
        self.count, self.store = count, directory / "store"
        self.pipes, self.processes = [], []

    def revive(self):
        """Start the processes, unless all of them are running."""
        if self.processes and all(process.is_alive() for process in self.processes):
            return
        self.close()
        self.store.unlink(missing_ok=True)
        context = multiprocessing.get_context("spawn")
        for rank in range(self.count):
            ours, theirs = context.Pipe()
            process = context.Process(
                target=_serve, args=(theirs, rank, self.count, self.store), daemon=True
            )
            process.start()
            theirs.close()
            self.pipes.append(ours)
            self.processes.append(process)

    def outcomes(self, function, *args, **options):
        """What `function(mesh, ...)` returns or raises on each rank; None for one that dies."""
        for pipe in self.pipes:
            pipe.send_bytes(pickle.dumps((function, args, options)))  # by value, not shared memory
        outcomes = []
        for pipe in self.pipes:
            if not pipe.poll(PATIENCE_SECONDS):
                self.close()
                raise TimeoutError("a rank hangs")
            try:
                outcomes.append(pipe.recv())
            except EOFError:
                outcomes.append(None)
        return outcomes

    def results(self, function, *args, **options):
        outcomes = self.outcomes(function, *args, **options)
        if errors := [outcome for outcome in outcomes if isinstance(outcome, Exception)]:
            raise ExceptionGroup("ranks failed", errors)
        return outcomes

    def close(self):
        for process, pipe in zip(self.processes, self.pipes, strict=True):
            process.kill()
            process.join()
            pipe.close()
        self.pipes, self.processes = [], []


def _serve(pipe, rank, count, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=store.as_uri(), rank=rank, world_size=count)
    mesh = dist.init_device_mesh("cpu", (count,))
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "the rank-.* fit is degenerate")
    while True:
        function, args, options = pipe.recv()
        try:
            outcome = function(mesh, *args, **options)
        except Exception as error:
            error.add_note(traceback.format_exc())
            outcome = error
        pipe.send_bytes(pickle.dumps(outcome))
