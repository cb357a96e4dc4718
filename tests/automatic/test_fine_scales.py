"""`reduce` with a model that only its fine scales can bring within tol."""

import numpy as np

import jaxrom
from jaxrom.automatic.candidates import Candidates
from jaxrom.automatic.data import training_data
from jaxrom.automatic.evaluate import evaluate
from jaxrom.automatic.policy import Policy
from jaxrom.automatic.task import Choices, Task
from tests.tuning.test_fine_scales import DT, EULER, RANK, burgers, data


def test_the_candidate_is_nearer_to_its_projection_than_galerkin_is():
    runs, test, _ = data()
    task = Task(burgers, Policy(0.05), Choices(rank=RANK, dt=DT, scheme=EULER))
    found = training_data(task, [*runs, test], held_out=[3])
    candidates = Candidates.of(task, found)
    plain = candidates.first()
    galerkin, apg = (evaluate(x, task, found) for x in (plain, candidates.with_fine_scales(plain)))
    assert isinstance(apg.rom.tau, jaxrom.tuning.FineScaleTau) and apg.rom.sample is not None
    floor = found.held_out[0].projection_errors[RANK - 1]
    assert np.all(apg.held_out - floor < 0.5 * (galerkin.held_out - floor))
