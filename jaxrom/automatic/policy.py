"""Every threshold by which `reduce` decides, each with its reason."""

import dataclasses
import math


@dataclasses.dataclass(frozen=True)
class Policy:
    """A `share` is a part of `tol`. Costs are in operations, of which a core does 10¹⁰ a second."""

    tol: float

    # The data.

    # One run in so many is held out, or one time in so many if there is a single run.
    held_out_every: int = 5
    # No larger model would be fast.
    largest_rank: int = 250
    # Modes below this are of no use, and take a POD several times as long to resolve.
    pod_share: float = 0.005
    # A basis with this projection error leaves room for a model's own error, and will do.
    span_share: float = 0.25
    # A POD costs the square of its snapshots. It starts from this many, and doubles if need be.
    pod_snapshots: int = 1000
    # An evaluator reads a few hundred snapshots for each basis, so more only take time to encode.
    fitted_snapshots: int = 4000

    # The candidates.

    # The first model's basis and sample may miss so much, which leaves a little for its step.
    basis_share: float = 0.6
    sample_share: float = 0.3
    # An output's own sample should add nothing that shows beside the model's error.
    output_share: float = 0.03
    # A stiff problem's rates magnify the sample's error, but none has needed less than this.
    least_sample_share: float = 0.0015
    # The next rank over the last: enough to make a difference, and too little to overshoot far.
    rank_growth: tuple[float, float] = (1.2, 1.6)
    # Predicted costs are rough, but an evaluator that is dearer by this factor is not worth a try.
    dearest_evaluator: float = 5.0
    # Once a model meets tol, the factor is this.
    dearest_rival: float = 1.5
    # From this rank on, local bases may be faster. Their rate costs about so many times K².
    local_from_rank: int = 32
    local_cost: float = 30.0
    # What local bases may miss, inside a large basis that misses `span_share`.
    local_share: float = 0.45
    # More bases need fewer modes each, but cost more to sample and generalise worse.
    snapshots_per_basis: int = 32
    most_bases: int = 16
    # A trained model comes close to its projection, which may so miss this much.
    trained_share: float = 0.7
    # Rows for each mode, where a matrix is fitted or trained, and where it is gappy POD's. The
    # search for a number of rows that meets a tolerance would take minutes from `large_rank` on.
    fitted_rows: int = 2
    gappy_rows: int = 3
    large_rank: int = 100
    # The model that goes with a "no" has at most this rank, and so builds in seconds.
    modest_rank: int = 24

    # A learned rate takes some hundred operations for each mode. On a mesh with fewer entries than
    # this, an exact one is as cheap even if it must decode them all.
    learned_from_size: int = 500
    # What samples of the full model may cost, and the fewest that are of use whatever they cost.
    sampling_cost: float = 3e10
    fewest_samples: int = 400

    # The search.

    # A solve that costs less is mostly the overhead of its call, so a cheaper one gains little.
    fast_enough: float = 2.5e6
    # Beyond this cost of a solve, training and APG take minutes, and one failure ends the search.
    expensive: float = 5e8
    # An error this many times the projection's is the fault of the dynamics: it needs a closure.
    drift: float = 2.0
    # APG with τ on the fine scales takes about so many times the operations of Galerkin.
    fine_scale_cost: float = 10.0
    # A model that is further off than this has left the data, and training seldom brings it back.
    trainable_error: float = 0.5
    # An attempt makes progress if it brings the error below this part of the best so far.
    progress: float = 0.9
    # So many ranks in a row may make no progress.
    patience: int = 3
    # A learned model's rank stops growing sooner, as each mode adds unknowns and no equations.
    learned_patience: int = 1

    # The step.

    # The step aims below tol, since a new parameter may do worse than those that were judged.
    step_share: float = 0.8
    fewest_steps: int = 4
    most_steps: int = 2**15
    step_growth: float = 1.3
    # At the edge of stability a new parameter could blow up, so the steps are this many times more.
    stability_margin: float = 1.25
    # Or this many times, so far as the solve then costs nothing beside its call.
    wide_margin: float = 3.0
    negligible: float = 2e5
    # Steps are searched on about this many runs, and the one that is found is tried on them all.
    runs_searched: int = 5
    # An explicit scheme that is unstable at this many steps may be beaten by a stiff one.
    stiff_steps: int = 200
    # A model with signals is run for longer than its data, so a smaller gain is worth the search.
    stiff_steps_with_signals: int = 50
    # A projection is seldom stiffer than its full model. One that blows up with this many times the
    # full model's explicit steps is unstable in itself, and no step or scheme will mend it.
    hopeless_steps: float = 2.0
    # A step that is too long fails at once. Runs that fail late are dear, and may cost this in all.
    blow_up_cost: float = 5e10
    # APG starts from this part of the spectral rule, at which it seldom needs a smaller step.
    tau_start: float = 0.25
    tau_factors: tuple[float, ...] = (0.125, 0.25, 0.5, 1, 2, 4, 8, 16)

    # Training.

    # It absorbs the error of a long step, up to about this many times tol.
    absorbed_share: float = 4.0
    # A model that would not be this much cheaper is not worth its training.
    least_gain: float = 1.25
    # The first steps gain the most, so the model is judged after each round of them.
    training_steps: int = 6
    training_rounds: int = 5
    # A gradient costs in proportion to the runs and the saved times, and more teach little.
    trained_runs: int = 12
    trained_times: int = 201
    # Each step's gradient has a cost of its own however small the model, so more take minutes.
    trained_steps: int = 2500
    # A trained model must stay bounded for this many times the data's span.
    horizon: float = 2.0

    # The richer model behind the estimate.

    companion_share: float = 0.1
    companion_growth: tuple[float, float] = (1.5, 2.0)
    # A sample for each local basis takes long to fit, so they gain no more modes than this.
    companion_local_modes: int = 12
    # With up to this many times the model's error, its gap to the model is under twice that error.
    companion_accuracy: float = 1.5
    # Its last modes, as a part of all, and the most that they may hold in training.
    tail_modes: float = 0.1
    tail_share: float = 0.2

    # The diagnosis.

    # What the full model may cost before any search, and once that has found a reason to doubt.
    quick_diagnosis: float = 1e9
    thorough_diagnosis: float = 5e10
    # A step outside JAX cannot be counted. This is its cost for each entry, and for its call.
    host_step_cost: tuple[float, float] = (1e3, 1e6)
    # A first model that is off by this many times tol is such a reason.
    gross_share: float = 5.0
    # A run is chaotic if a change this small grows to more than tol.
    perturbation_share: float = 1e-4

    # Choosing the runs of a `Problem`.

    # One is held out, and a model that is fitted to only two strays between them.
    first_runs: int = 4
    # So many tests passed in a row outweigh an estimate that is still above tol.
    passes: int = 3
    # After a failed test, one run is added for each so many that there are. A round takes long.
    runs_per_added: int = 3
    # Beyond this estimate, the companion is too far off for its solution to guide the POD.
    believed: float = 0.1
    # So many rounds in a row may make no progress: with the basis, and with the model.
    basis_patience: int = 2
    round_patience: int = 4

    # A steady problem.

    # Each round estimates the error at so many candidates, and adds no more runs than this.
    surveyed: int = 48
    most_added: int = 8
    # The estimates are close, so they need only leave room for the sample's error.
    steady_share: float = 0.9
    # The inverse Jacobian magnifies a sample's error, so it is made finer until it does no harm.
    steady_sample_shares: tuple[float, ...] = (3e-2, 1e-3, 3e-5)

    @property
    def steady_goal(self) -> float:
        return self.steady_share * self.tol

    @property
    def goal(self) -> float:
        return self.step_share * self.tol

    def companion_rank(self, rank: int) -> int:
        """The most modes for the companion of a model of this rank."""
        return max(math.ceil(self.companion_growth[1] * rank), rank + 6)
