"""The description of one experiment from a paper."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from testbed.core.results import Results
from testbed.experiments.engine import Result, Task

# One dictionary per task, in task order, that merges the task's arguments and its result.
Trials = Sequence[Result]


@dataclass(frozen=True)
class Experiment:
    """The tasks that reproduce one or more of a paper's figures, and the function that judges their results.

    Attributes:
        name: The first author and the figures, like `jiang-6` or `cao-11-13`.
        setting: What is simulated, and whatever had to be assumed because the paper does not give it.
        tasks: Takes `quick`, and returns the tasks of a full run, or of a quick run of a second or two.
        conclude: Makes the plots and judges the paper's claims from the finished trials.
    """

    name: str
    title: str
    setting: str
    tasks: Callable[[bool], Sequence[Task]]
    conclude: Callable[[Trials], Results]
