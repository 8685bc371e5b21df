"""The Navier-Stokes problem: solver, random field, observations and pictures."""
