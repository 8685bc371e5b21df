"""Markov chains on true runs. A network or a mixture proposes, and a run accepts or rejects.

So a poor emulator costs runs and nothing else, and more runs always give a better answer.
"""
