"""How many cores this process may use."""

import contextlib
import os

import loky

# Where Slurm, PBS, Grid Engine and LSF state a job's cores. They do not always enforce them.
SCHEDULER_VARIABLES = ("SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS", "LSB_DJOB_NUMPROC")


def usable_cores() -> int:
    """The cores that affinity, cgroups and batch schedulers leave to this process."""
    counts = [int(loky.cpu_count())]
    for name in SCHEDULER_VARIABLES:
        with contextlib.suppress(KeyError, ValueError):
            counts.append(int(os.environ[name]))
    return max(1, min(counts))
