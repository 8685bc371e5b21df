"""Carrying out a run: rounds of forward runs, where they execute, and how they are kept safe."""
