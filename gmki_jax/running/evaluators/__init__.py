"""Where the model runs: on devices, in this process, in workers or on an executor."""
