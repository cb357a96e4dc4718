"""The full runs of a study, shared among devices and processes, and kept across a kill."""

import json
import shutil
from unittest import mock

import jax
import numpy as np
import pytest

import jaxrom
from jaxrom.automatic import steady_search
from jaxrom.runtime import jobs
from tests.automatic.study import study
from tests.runtime.processes import run_in_processes


def test_two_processes_share_the_runs_that_a_killed_study_lacks(tmp_path, pytestconfig):
    alone, folders = study(tmp_path / "alone"), [tmp_path / "first", tmp_path / "second"]
    (kept, _), *lacking = alone["made"]
    for folder in folders:  # They share no disk, and one run is left from before.
        folder.mkdir()
    shutil.copy(tmp_path / "alone" / f"{kept}.npz", folders[1])

    run_in_processes("tests.automatic.study", folders, 2, pytestconfig.rootpath)
    found = [json.loads((folder / "found.json").read_text()) for folder in folders]
    made = [run for own in found for run in own["made"]]
    assert sorted(name for name, _ in made) == sorted(name for name, _ in lacking)
    assert len({device for _, device in made}) == 3  # The first four runs, but for the one kept.
    for own, folder in zip(found, folders, strict=True):
        assert own["made"] and len(list(folder.glob("*.npz"))) == len(alone["runs"])
        np.testing.assert_allclose(own["runs"], alone["runs"], rtol=1e-14)
        assert own["error"] == pytest.approx(alone["error"], rel=1e-6)


def test_a_job_goes_only_to_a_process_that_wants_it_and_by_its_devices():
    wanted = dict.fromkeys("abcd", False)
    wishes = [(wanted, 1), (wanted | {"e": False}, 3), ({"a": True}, 8), ({}, 8)]
    assert jobs._deal([jobs._Wishes(*x) for x in wishes]) == [["b"], ["c", "d", "e"], [], []]


def test_a_job_that_fails_stops_no_other(tmp_path):
    good = tmp_path / "good"
    jobs.share([jobs.Job(tmp_path / "bad", lambda: 1 / 0), jobs.Job(good, good.touch)])
    assert list(tmp_path.iterdir()) == [good]


@pytest.mark.parametrize("reason", ["slow solves", "two devices"])
def test_a_killed_steady_study_keeps_its_solves(reason, monkeypatch):
    problem = jaxrom.SteadyProblem(cubic, np.zeros(3), train_args=[1.0, 2.0, 3.0, 4.0, 5.0])
    if reason == "slow solves":
        monkeypatch.setattr(steady_search, "_WORTH_KEEPING", -1)
    else:
        monkeypatch.setattr(jax, "device_count", lambda: 2)
    killed = mock.Mock(side_effect=KeyboardInterrupt)
    monkeypatch.setattr(steady_search, "SteadyData", killed)
    with pytest.raises(KeyboardInterrupt):
        jaxrom.reduce(problem, progress=False)
    monkeypatch.setattr(jaxrom.SteadyProblem, "solve", None)
    with pytest.raises(KeyboardInterrupt):
        jaxrom.reduce(problem, progress=False)
    first, again = (call.args[1] for call in killed.call_args_list)
    assert len(first) == 4
    jax.tree.map(np.testing.assert_array_equal, first, again)


def cubic(t, y, load):
    return load * np.arange(3) - y - y**3
