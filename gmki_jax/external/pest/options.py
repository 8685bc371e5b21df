"""The options of a control file: each is honoured, refused by name, or listed as ignored."""

import dataclasses
import difflib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..folders import locate
from .formats.text import fault, number, shown

# A line's number, an option's name in lower case, and its value.
Setting = tuple[int, str, str]

ALIASES = {
    "ies_parameter_ensemble": "ies_par_en",
    "ies_parameter_csv": "ies_par_en",
    "ies_par_csv": "ies_par_en",
    "ies_observation_ensemble": "ies_obs_en",
    "ies_observation_csv": "ies_obs_en",
    "ies_obs_csv": "ies_obs_en",
    "ies_weights_ensemble": "ies_weight_ensemble",
    "ies_weights_en": "ies_weight_ensemble",
    "ies_weight_en": "ies_weight_ensemble",
    "ies_phi_factors_file": "ies_phi_factor_file",
    "parcov_filename": "parcov",
    "parameter_covariance": "parcov",
    "obscov_filename": "obscov",
    "observation_covariance": "obscov",
    "forecast_names": "forecasts",
    "predictions": "forecasts",
    "tie_by_groups": "tie_by_group",
}
# Options that change the posterior and are not supported, with what to do instead.
REFUSED = {
    "ies_obs_en": "State the noise with weights, a standard_deviation column or obscov.",
    "ies_weight_ensemble": "Give one weight for each observation.",
    "ies_phi_factor_file": "Put the balanced weights in the observation data.",
    "ies_drop_conflicts": "Give the observations that are in conflict a weight of zero.",
    "tie_by_group": "Tie the parameters in the parameter data.",
    "enforce_tied_bounds": "Narrow the bounds of the parent parameters.",
}
# The options of PEST's own algorithms, run managers and reports start with one of these...
TUNING_PREFIXES = (
    *("ies_", "glm_", "opt_", "mou_", "da_", "sqp_", "gsa_", "de_", "pso", "sweep_", "svd"),
    *("panther_", "yamr_", "overdue_", "lambda", "super_", "n_iter_", "max_", "save_", "debug_"),
)
# ...or are one of these.
_TUNING = """
    rstfle npar nobs npargp nprior nobsgp maxcompdim ntplfle ninsfle precis dpoint numcom jacfile
    messfile obsreref rlambda1 rlamfac phiratsuf phiredlam numlam jacupdate lamforgive derforgive
    relparmax facparmax facorig iboundstick upvecbend absparmax phiredswh noptswitch splitswh doaui
    dosenreuse boundscale noptmax phiredstp nphistp nphinored relparstp nrelpar phistopthresh
    lastrun phiabandon icov icor ieig ires jcosave verboserec jcosaveitn reisaveitn parsaveitn
    parsaverun maxsing eigthresh eigwrite phimlim phimaccept fracphim memsave wfinit wfmin wfmax
    wffac wftol linreg regcontinue iregadj noptregadj regweightrat regsingthresh base_jacobian
    hotstart_resfile uncertainty iteration_summary der_forgive mat_inv jac_scale upgrade_augment
    upgrade_bounds auto_norm reg_frac condor_submit_file num_tpl_ins_threads fill_tpl_zeros
    rand_seed random_seed ensemble_output_precision forgive_unknown_args
"""
TUNING = frozenset(_TUNING.split())
# A name this similar to an option that matters is taken for a misspelling: one letter in ten.
MISSPELLING = 0.9
FLAGS = {"true": True, "t": True, "1": True, "false": False, "f": False, "0": False}
_PLUS_PLUS = re.compile(r"""[\s+,]*(\w+)\s*\(("[^"]*"|'[^']*'|[^)]*)\)""")


@dataclasses.dataclass(frozen=True)
class Options:
    """The options that are honoured, with PEST's defaults. The files need not exist.

    Attributes:
        par_sigma_range: how many prior standard deviations lie between a parameter's bounds.
        parcov: the file of the prior covariance.
        obscov: the file of the noise covariance.
        ies_par_en: the file of the prior ensemble.
        ies_enforce_bounds: whether parameters must stay within their bounds.
        additional_ins_delimiters: more characters that separate entries in output files.
        tpl_force_decimal: whether numbers are written without exponents.
        check_tplins: whether a parameter that is in no template is refused.
        forecasts: the names of the observations that are of most interest.
    """

    par_sigma_range: float = 4.0
    parcov: Path | None = None
    obscov: Path | None = None
    ies_par_en: Path | None = None
    ies_enforce_bounds: bool = True
    additional_ins_delimiters: str = ""
    tpl_force_decimal: bool = False
    check_tplins: bool = True
    forecasts: tuple[str, ...] = ()


DEFAULTS = dataclasses.asdict(Options())


def plus_plus_settings(path: Path, at: int, line: str) -> Iterator[Setting]:
    """The settings of a line such as "++ a(1) b(2, 3)"."""
    start, end = 0, 0 if line.lstrip("+ \t").startswith("#") else len(line.rstrip("+, \t"))
    while start < end:
        if not (found := _PLUS_PLUS.match(line, start)):
            raise fault(path, at, f"Write {shown(line[start:])} as ++name(value).")
        yield at, found[1].lower(), found[2]
        start = found.end()


def read_options(path: Path, settings: list[Setting]) -> tuple[Options, list[str]]:
    """The honoured options, and the names of the ignored ones."""
    honoured: dict[str, Any] = {}
    ignored = []
    forgive = any(n == "forgive_unknown_args" and FLAGS.get(v.lower()) for _, n, v in settings)
    for at, given, text in settings:
        name, text = ALIASES.get(given, given), text.strip()
        if len(text) > 1 and text[0] + text[-1] in ('""', "''", "“”"):
            text = text[1:-1]
        if name in DEFAULTS:
            value = _value(path, at, name, text)
            if honoured.setdefault(name, value) != value:
                raise fault(path, at, f"The option {name} has two different values. Remove one.")
        elif name in REFUSED:
            if text and FLAGS.get(text.lower(), True):
                message = f"The option {given} would change the posterior, and is not supported."
                raise fault(path, at, f"{message} Remove it. {REFUSED[name]}")
        elif name == "pestmode":
            if not text.lower().startswith(("estimation", "regul")):
                message = f"The pestmode {shown(text)} is not supported. Use estimation."
                raise fault(path, at, message)
        else:
            if not forgive:
                _check_tuning(path, at, name)
            ignored.append(name)
    return Options(**honoured), ignored


def _check_tuning(path: Path, at: int, name: str) -> None:
    alike = difflib.get_close_matches(name, [*DEFAULTS, *REFUSED, *ALIASES], 1, MISSPELLING)
    if alike or not (name in TUNING or name.startswith(TUNING_PREFIXES)):
        hint = f"Did you mean {alike[0]}?" if alike else "Check its spelling."
        raise fault(
            path,
            at,
            f"The option {shown(name)} is unknown, so it might change the posterior. {hint} To "
            "ignore unknown options, set forgive_unknown_args to true.",
        )


def _value(path: Path, at: int, name: str, text: str) -> Any:
    default = DEFAULTS[name]
    if default is None:
        return locate(path.parent, text) if text else None
    if isinstance(default, bool):
        if text.lower() not in FLAGS:
            raise fault(path, at, f"{name} must be true or false, not {shown(text)}.")
        return FLAGS[text.lower()]
    if isinstance(default, float):
        if (value := number(text)) is None or value <= 0:
            raise fault(path, at, f"{name} must be a positive number, not {shown(text)}.")
        return value
    return tuple(text.lower().replace(",", " ").split()) if name == "forecasts" else text
