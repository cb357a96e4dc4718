"""Making a study's full runs ahead of their turn, one on each device."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable

import jax

from jaxrom.runtime.jobs import Job, share


@dataclasses.dataclass
class RunsAhead:
    """A search still asks for its runs in turn, so its model does not depend on the devices.

    Attributes:
        job_of: The job that puts a candidate's run in the cache.
        numbers: The candidates that have had their turn on a device.
    """

    job_of: Callable[[int], Job]
    show: Callable[[str], None]
    numbers: set[int] = dataclasses.field(default_factory=set)

    def make(self, number: int, later: Iterable[int]) -> bool:
        """This run, and as many `later` ones as there are other devices. False if none was due."""
        devices = jax.device_count()
        if devices == 1 or number in self.numbers:
            return False
        others = (each for each in later if each != number and each not in self.numbers)
        numbers = [number, *itertools.islice(others, devices - 1)]
        self.show(f"{len(numbers)} of the full runs, shared among {devices} devices")
        share([self.job_of(each) for each in numbers])
        self.numbers.update(numbers)
        return True
