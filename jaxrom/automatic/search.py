"""From the trials so far to the next model to try. Nothing here compiles or reads the clock."""

import math
from collections.abc import Iterator, Mapping

from jaxrom.automatic.candidates import Candidates, Specification
from jaxrom.automatic.policy import Policy
from jaxrom.automatic.trial import Trial, best_trial
from jaxrom.projection import Service

Trials = Mapping[Specification, Trial]
# A generator of proposals is resumed only past those that have been tried, so it may look them up.
Proposals = Iterator[Specification]


def next_specification(trials: Trials, candidates: Candidates) -> Specification | None:
    """None when the search is over."""
    return next((x for x in _proposals(trials, candidates) if x not in trials), None)


def next_fallback(trials: Trials, candidates: Candidates) -> Specification | None:
    """A cheap model, for as long as none runs at all. Even a "no" holds one."""
    if any(trial.error < math.inf for trial in trials.values()):
        return None
    return next((x for x in candidates.modest() if x not in trials), None)


def chosen(trials: Trials, tol: float) -> Specification:
    best = best_trial(trials.values(), tol)
    return next(specification for specification, trial in trials.items() if trial is best)


def meets(trials: Trials, tol: float) -> bool:
    return any(trial.error <= tol for trial in trials.values())


def nearly_learned(trials: Trials, policy: Policy) -> Trial | None:
    """The best learned model, if it came so close that its form will serve another rank."""
    learned = [trial for each, trial in trials.items() if each.is_learned]
    close = [trial for trial in learned if trial.error <= policy.gross_share * policy.tol]
    return best_trial(close, policy.tol) if close else None


def _proposals(trials: Trials, candidates: Candidates) -> Proposals:
    tol = candidates.policy.tol
    if candidates.least_error > tol:
        return
    if candidates.learns:
        yield from _learned(trials, candidates)
        learned = {each: trial for each, trial in trials.items() if each.is_learned}
        if meets(learned, tol) or not candidates.projects:
            return
        trials = {each: trial for each, trial in trials.items() if each not in learned}
    yield (*candidates.local, candidates.first())[0]
    yield from candidates.offered()
    yield from (
        _cheaper(trials, candidates) if meets(trials, tol) else _more_accurate(trials, candidates)
    )


def _learned(trials: Trials, candidates: Candidates) -> Proposals:
    """More modes for as long as they help, and then training for the best."""
    policy, least, fruitless = candidates.policy, math.inf, 0
    tried: dict[Specification, Trial] = {}
    plain: Specification | None = candidates.first_learned()
    while plain is not None and fruitless < policy.learned_patience:
        yield plain
        tried[plain] = trial = trials[plain]
        if trial.error <= policy.tol:
            if stepped := candidates.as_map(plain, trial):
                yield stepped
                if trials[stepped].error > policy.tol:
                    yield from _trained(stepped, trials, candidates)
            return
        fruitless = 0 if trial.error < policy.progress * least else fruitless + 1
        least, plain = min(least, trial.error), candidates.richer(plain, trial)
    yield from _trained(chosen(tried, policy.tol), trials, candidates)


def _more_accurate(trials: Trials, candidates: Candidates) -> Proposals:
    """At each rank in turn: the plain model, and then what could mend it with no more modes."""
    yield from candidates.local
    policy, least, fruitless = candidates.policy, math.inf, 0
    plain: Specification | None = candidates.first()
    # Training and APG take several times as long as a plain model, and so get one chance each. With
    # a mass, a gradient costs as much as several ranks, and APG may not exist.
    has_closure = has_memory = candidates.has_mass
    while plain is not None and fruitless < policy.patience:
        yield plain
        better, trial = plain, trials[plain]
        if trial.is_stable and _needs_closure(plain, trial, candidates):
            yield (fitted := candidates.with_regression(plain))
            better = min(plain, fitted, key=lambda x: trials[x].error)
            # For a model that is fast enough, more modes are as cheap and quicker to build.
            if not has_closure and policy.fast_enough < trial.cost < policy.expensive:
                has_closure = has_memory = True
                yield from _trained(better, trials, candidates)
                yield candidates.with_fine_scales(plain)
        elif not trial.is_stable and trial.cost < policy.expensive:
            # No other evaluator can mend what the whole mesh gets wrong.
            if trial.rom is None or not plain.evaluator.exact:
                yield from candidates.other_evaluators(plain)[:1]
            if fruitless and not has_memory:
                has_memory = True
                yield candidates.with_memory(plain)
        error = min(
            x.error for each, x in trials.items() if each.is_linear and each.rank == plain.rank
        )
        fruitless = 0 if error < policy.progress * min(least, 1) else fruitless + 1
        if fruitless and least < math.inf and trial.cost >= policy.expensive:
            break
        least, plain = min(least, error), candidates.richer(better, trial)
    untrained = {each: trial for each, trial in trials.items() if not each.trained}
    yield from _trained(best := chosen(untrained, policy.tol), trials, candidates)
    # More modes and training both give a cheaper model, so fine scales come last.
    if not has_memory and _could_use_fine_scales(best, trials[best], policy):
        yield candidates.with_fine_scales(best)


def _could_use_fine_scales(specification: Specification, trial: Trial, policy: Policy) -> bool:
    """Whether it misses narrowly, also on the runs that T is fitted to, and is cheap enough."""
    is_near = policy.goal < trial.training.max() and trial.error <= policy.gross_share * policy.tol
    is_cheap = policy.fine_scale_cost * trial.cost < policy.expensive
    return specification.is_linear and is_near and is_cheap


def _needs_closure(specification: Specification, trial: Trial, candidates: Candidates) -> bool:
    """Whether it is far from its projection, also on the runs that a closure learns from."""
    policy = candidates.policy
    drifts = trial.error > policy.drift * candidates.error_at(specification.rank)
    return drifts and trial.training.max() > policy.goal


def _trained(start: Specification, trials: Trials, candidates: Candidates) -> Proposals:
    policy, choices, trial = candidates.policy, candidates.choices, trials[start]
    # A user who fixes the rows or the step should hear if those are at fault.
    if choices.rows is not None or choices.dt is not None or trial.training.max() <= policy.goal:
        return
    if (
        _is_trainable(start)
        and trial.error <= policy.trainable_error
        and trial.cost < policy.expensive
    ):
        yield start._replace(trained=True)


def _is_trainable(specification: Specification) -> bool:
    """The gradients of local bases and of least squares are dear."""
    return not specification.bases and Service.RESIDUAL not in specification.projection.needs


def _cheaper(trials: Trials, candidates: Candidates) -> Proposals:
    """Another evaluator, then fewer modes with a closure, and then fewer modes with none."""
    policy = candidates.policy
    best = chosen(trials, policy.tol)
    if best.trained or not best.is_linear or trials[best].cost <= policy.fast_enough:
        return
    rivals = [] if best.fine_scales else candidates.other_evaluators(best, policy.dearest_rival)
    # Gappy POD is no cheaper than the fitted matrix that has taken its place.
    yield from [x for x in rivals if candidates.with_regression(x).evaluator != best.evaluator][:1]
    if trials[best].cost <= 2 * policy.fast_enough:
        return
    missed = {x: trial for x, trial in trials.items() if x.is_linear and trial.error > policy.tol}
    # One that missed only on held-out runs or a test lacked data, which no closure makes up for.
    lacks_data = any(trial.training.max() <= policy.goal for trial in missed.values())
    lacks_data |= candidates.choices.least_rank > 0
    # Training also fits the runs' own signals, and loses accuracy under others.
    is_open = not (lacks_data or candidates.has_signals or any(x.trained for x in trials))
    # The gradient through a stiff scheme's inverse takes minutes, for a gain in speed alone.
    is_quick = trials[best].cost < policy.expensive and trials[best].scheme.explicit
    if is_open and _is_trainable(best) and is_quick:
        yield candidates.lean(best)
    gap = best.rank - max((x.rank for x in missed if x.rank < best.rank), default=best.rank)
    if gap >= max((policy.rank_growth[0] - 1) * best.rank, 2):
        yield best._replace(rank=best.rank - gap // 2)
