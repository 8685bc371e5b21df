"""One inversion over the devices of several processes. Start it once in each:

python many_processes.py HOST:PORT N_PROCESSES PROCESS_ID [--local-device I] [--small]

HOST is the address of process 0.
"""

import argparse

import jax

import gmki_jax as gmki

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("coordinator")
parser.add_argument("n_processes", type=int)
parser.add_argument("process_id", type=int)
parser.add_argument(
    "--local-device", type=int, help="this process's GPU, where a node runs several"
)
parser.add_argument("--small", action="store_true", help="a coarse problem, for a trial")
args = parser.parse_args()

jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(
    args.coordinator,
    args.n_processes,
    args.process_id,
    local_device_ids=args.local_device,
    coordinator_bind_address=args.coordinator,
    cluster_detection_method="deactivate",
    initialization_timeout=120,
)
# Unlike make_mesh, this takes the devices of several nodes.
mesh = jax.sharding.Mesh(jax.devices(), ("runs",))
problem = (
    gmki.problems.navier_stokes(resolution=16, n_modes=4)
    if args.small
    else gmki.problems.navier_stokes()
)
result = gmki.solve(problem, mesh=mesh, checkpoint="many_processes.npz", progress=True)
print(result)  # Every process holds the whole result.
