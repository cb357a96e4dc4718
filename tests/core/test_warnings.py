import threading

import pytest

import jaxrom
from jaxrom.core.warnings import CostWarning, RankWarning, collected, warn


def test_the_innermost_collector_gets_a_warning():
    with collected() as outer:
        warn("first", RankWarning)
        with collected() as inner:
            warn("second", CostWarning)
    assert (outer, inner) == ([("first", RankWarning)], [("second", CostWarning)])
    with pytest.warns(RankWarning, match="third"):
        warn("third", RankWarning)


def test_the_warnings_of_another_thread_are_not_collected():
    collecting, warned, found = threading.Event(), threading.Event(), []

    def collect():
        with collected() as own:
            collecting.set()
            warned.wait()
        found.extend(own)

    thread = threading.Thread(target=collect)
    thread.start()
    collecting.wait()
    with pytest.warns(RankWarning, match="mine"):
        warn("mine", RankWarning)
    warned.set()
    thread.join()
    assert not found


def test_the_classes_can_be_imported_by_their_public_name():
    from jaxrom.warnings import DataWarning

    assert DataWarning is jaxrom.warnings.DataWarning
