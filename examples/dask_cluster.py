"""Forward runs on a Dask cluster. On a real one, replace LocalCluster with, say, dask_jobqueue's
SLURMCluster.
"""

from dask.distributed import Client, LocalCluster

import gmki_jax as gmki

ON_THIS_MACHINE = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}

if __name__ == "__main__":
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **ON_THIS_MACHINE) as cluster,
        Client(cluster) as client,
    ):
        forward = gmki.BlackBox(
            lambda t: [t[0] ** 2, t[1]], executor=client.get_executor(pure=False)
        )
        problem = gmki.Problem(
            forward, [1.0, 0.0], noise_std=0.1, prior=gmki.Normal([0.0, 0.0], 1.0)
        )
        result = gmki.solve(problem)
    print(result)
