"""One experiment of a paper."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from testbed.core.results import Results
from testbed.experiments.engine import Result, Task

# Each task's arguments and its result, in one dictionary, in the order of the tasks.
Trials = Sequence[Result]


@dataclass(frozen=True)
class Experiment:
    """
    Attributes:
        name: The first author and the figures, like `jiang-6` or `cao-11-13`.
        setting: What is simulated, and whatever had to be assumed because the paper does not give it.
        tasks: Those of a whole run, or if its argument is true, of one that takes a second or two.
    """

    name: str
    title: str
    setting: str
    tasks: Callable[[bool], Sequence[Task]]
    conclude: Callable[[Trials], Results]
