"""The model in pest_case/, run on a Slurm cluster through dask-jobqueue.

It needs Slurm and `pip install dask-jobqueue`, so the tests do not run it, and it has not been run
on a real cluster. Change the queue and the sizes to suit yours. The nodes must see this folder and
this Python environment at the same paths.
"""

from pathlib import Path

from dask.distributed import Client
from dask_jobqueue import SLURMCluster

import gmki_jax as gmki

FOLDER = Path(__file__).parent / "pest_case"

if __name__ == "__main__":
    scratch = Path("runs")  # On a shared disk, so that you can open the folder of a failed run.
    scratch.mkdir(exist_ok=True)
    with (
        SLURMCluster(
            queue="normal",
            cores=8,
            processes=8,
            memory="16GB",
            walltime="04:00:00",
            scheduler_options={"dashboard": False},
        ) as cluster,
        Client(cluster) as client,
    ):
        cluster.scale(jobs=4)  # That makes 32 runs at a time.
        forward = gmki.Program(
            "python3 model.py",
            FOLDER,
            templates={"aquifer.tpl": "aquifer.in"},
            instructions={"drawdown.ins": "drawdown.out"},
            observation_names=["s_1h", "s_4h", "s_24h"],
            scratch=scratch,
            executor=client.get_executor(pure=False),
            timeout=600,
        )
        prior = {
            "transmissivity": gmki.LogNormal(4.6, 1.2),
            "storativity": gmki.LogNormal(-6.9, 1.2),
            "rate": 500.0,
        }
        problem = gmki.Problem(forward, [0.80, 1.01, 1.31], noise_std=0.02, prior=prior)
        result = gmki.solve(problem, checkpoint="slurm_cluster.npz")
    print(result)
