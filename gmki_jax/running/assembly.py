"""A run's `Result`: the method's verdict, the costs, and the warnings that hold for any method."""

import numpy as np

from ..methods.interface import Context, TrueDraws, Verdict
from ..model.likelihoods.custom import Custom
from ..model.likelihoods.noise import Noise
from ..reporting import diagnosis
from ..reporting.details import Details, Pointwise
from ..reporting.posterior import draws_of
from ..reporting.result import Result
from .ledger import Ledger
from .plan import Plan

# A search's runs lie on its way down, not across the posterior, so they are no basis for a
# prediction. Its result says that it has no true draws, where others say nothing of them.
NO_TRUE_DRAWS = TrueDraws(np.empty(0, int), np.empty(0))
INHERITED = (
    "Raise max_evaluations: no runs were left to go on from the checkpoint, whose answer this is."
)


def assemble(plan: Plan, ledger: Ledger, context: Context, stopped: str | None) -> Result:
    return _result(plan, ledger, context, plan.strategy.verdict(ledger.state, context), stopped)


def salvage(plan: Plan, ledger: Ledger, context: Context, reason: str) -> Result:
    """After an error in the method. If its state gives no answer, the runs come with the prior."""
    try:
        return assemble(plan, ledger, context, reason)
    except Exception:
        return _result(
            plan,
            ledger,
            context,
            Verdict.of_prior(plan.statement.space, plan.chosen.is_dense),
            reason,
        )


def _on_the_cap(ledger: Ledger) -> str | None:
    return ledger.cut_off_by and (
        f"Raise {ledger.cut_off_by}: it stopped the run after {ledger.n_evaluations:,} forward "
        "runs, before the method had finished. If you resume from a checkpoint with a larger cap, "
        "the runs so far are kept."
    )


def _ran_out_of_runs(plan: Plan, ledger: Ledger, verdict: Verdict) -> bool:
    """Whether the budget ended the method's way down to the best fit."""
    strategy = plan.strategy
    if strategy.searches_the_prior:
        # Only a search that has settled reports its hits.
        return verdict.landmarks is None or not verdict.landmarks.hits.any()
    size, planned = strategy.smallest_budget, strategy.planned_runs or 0
    is_spent = plan.budget is not None and ledger.n_evaluations + size > plan.budget
    return is_spent and len(ledger.course.stages) * size < planned


def _result(
    plan: Plan, ledger: Ledger, context: Context, verdict: Verdict, stopped: str | None
) -> Result:
    statement = plan.statement
    if verdict.is_prior and ledger.inherited is not None:
        verdict.mixture, verdict.warnings = ledger.inherited, [INHERITED]
    # A run that has not reached its end has no fit or budget to be blamed yet.
    stopped = stopped or _on_the_cap(ledger)
    doubts, warnings = [stopped] if stopped else [], []
    if not stopped:
        doubts += (at_the_end := diagnosis.end_warning(statement.space, verdict.mixture))
        # Realisations are judged by the method that made them.
        if verdict.approximation is None:
            doubts += diagnosis.misfit_warning(
                statement.known_noise, ledger.lowest_misfit, _ran_out_of_runs(plan, ledger, verdict)
            )
        if not at_the_end:
            doubts += diagnosis.precision_warning(
                statement, verdict.mixture, plan.epsilon, plan.dtype, ledger.rounding
            )
        doubts += diagnosis.gap_warning(statement.space, verdict.mixture, verdict.draws)
        warnings = verdict.warnings
    space, likelihood, draws = statement.space, context.likelihood, verdict.draws
    if space.is_joint:
        draws = draws or draws_of(verdict.mixture)
        # An emulator may take the values as its inputs, and is held against runs.
        ran = ledger.archive.points[: len(ledger.archive) * bool(verdict.emulators)]
        if verdict.approximation is not None:
            ran = ledger.archive.points[verdict.approximation.runs]
        space = space.recorded(np.vstack([draws.points, ran[np.isfinite(ran).all(1)]]))
    has_noise = space.dim > space.n_forward and not verdict.is_prior
    is_searching = plan.strategy.searches_the_prior and not verdict.reliable
    details = Details(
        space=space,
        data=statement.data,
        noise=statement.noise if isinstance(statement.noise, Noise) else None,
        archive=ledger.archive.frozen(space),
        course=ledger.course,
        draws=draws,
        emulators=verdict.emulators,
        finite_moments=np.full(statement.space.dim, 2)
        if verdict.finite_moments is None
        else verdict.finite_moments,
        landmarks=verdict.landmarks,
        true_draws=verdict.true_draws or (NO_TRUE_DRAWS if is_searching else None),
        approximation=verdict.approximation,
        best_noise=ledger.best_noise.of(likelihood, ledger.archive)
        if likelihood and has_noise
        else None,
        pointwise=Pointwise(likelihood.pointwise)
        if isinstance(likelihood, Custom) and likelihood.has_terms
        else None,
    )
    log_evidence, derivatives = (
        verdict.log_evidence,
        ledger.n_evaluations * plan.method.needs_derivatives,
    )
    if log_evidence is not None and context.likelihood is not None:
        log_evidence += context.likelihood.log_normaliser
    return Result(
        method=plan.name,
        mixture=verdict.mixture,
        log_evidence=log_evidence,
        log_evidence_error=verdict.log_evidence_error,
        pareto_k=verdict.pareto_k,
        effective_draws=verdict.effective_draws,
        r_hat=verdict.r_hat,
        reliable=verdict.reliable and not doubts,
        warnings=doubts + warnings + ledger.failures.warnings(ledger.n_evaluations),
        n_evaluations=ledger.n_evaluations,
        n_rounds=ledger.n_rounds,
        n_failed=ledger.failures.count,
        n_gradients=derivatives,
        n_hessians=derivatives,
        first_failure=ledger.failures.first,
        _details=details,
    )
