"""Benchmarks, each run as `python -m benchmarks.NAME`. They compute in float64 unless they say
otherwise.
"""
