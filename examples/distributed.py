"""Solve a lasso whose matrix is split by rows over two processes on this machine."""

import socket
import subprocess
import sys

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxsplit as js


def work(rank, port):
    address = f"127.0.0.1:{port}"
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    A, b, _ = map(np.asarray, js.datasets.sparse_recovery(jax.random.key(0), 400, 1200, 30))
    by_rows = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
    # Real data would be read so that each process holds only its own rows.
    shards = [jax.make_array_from_callback(a.shape, by_rows, a.__getitem__) for a in (A, b)]

    problem = js.Composite(js.LeastSquares(*shards), js.L1(0.05))
    together = multihost_utils.process_allgather(js.solve(problem).x, tiled=True)
    alone = js.solve(js.Composite(js.LeastSquares(A, b), js.L1(0.05))).x
    difference = np.abs(together - np.asarray(alone)).max()
    gathers = jax.jit(js.solve).lower(problem).compile().as_text().count("all-gather")
    rows = len(shards[0].addressable_data(0))
    print(
        f"Process {rank}: {rows} rows, {gathers} all-gathers, {difference:.1e} from one device's x"
    )
    jax.distributed.shutdown()
    sys.exit(0 if difference < 1e-6 else 1)


def launch():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    workers = [
        subprocess.Popen([sys.executable, __file__, str(rank), str(port)]) for rank in (0, 1)
    ]
    try:
        sys.exit(any([worker.wait(timeout=240) for worker in workers]))  # noqa: C419
    finally:
        for worker in workers:
            worker.kill()


if __name__ == "__main__":
    work(*map(int, sys.argv[1:])) if sys.argv[1:] else launch()
