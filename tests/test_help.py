"""`help()` describes every public argument."""

import inspect
import re

import pytest

import gmki_jax as gmki


def public_callables():
    for module in (gmki, gmki.problems):
        for name in module.__all__:
            if callable(found := getattr(module, name)):
                yield name, found
    methods = {
        gmki.Problem: ["from_log_likelihood", "parameters"],
        gmki.GMKI: ["init", "step"],
        gmki.EnsembleGMKI: ["init", "step"],
        gmki.MultivariateNormal: ["from_samples"],
        gmki.Inversion: ["tell", "save", "load"],
        gmki.Result: ["quantile", "sample", "predict", "save", "to_arviz", "plot", "plot_field"],
        gmki.GaussianMixture: ["log_prob", "sample", "marginal"],
        gmki.problems.RandomField: ["vorticity", "mirror", "relative_error"],
    }
    for owner, names in methods.items():
        yield from ((f"{owner.__name__}.{name}", getattr(owner, name)) for name in names)


CALLABLES = dict(public_callables())


@pytest.mark.parametrize("name", CALLABLES)
def test_every_argument_is_described(name):
    words = set(re.findall(r"\w+", inspect.getdoc(CALLABLES[name]) or ""))
    arguments = set(inspect.signature(CALLABLES[name]).parameters) - {"self"}
    assert not {argument for argument in arguments - words if not argument.startswith("_")}
