"""What a process keeps for itself is told apart by its whole content."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamdask._utils.memo import memoised
from streamdask.config.cuts import Window


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    settings: dict

    @cached_property
    def total(self):
        return self.values.sum()


def test_only_equal_arguments_share_a_result():
    def table(values, upper=0.9):
        return Table(values, {"window": Window(angle_rad=[[0.3, upper]])})

    make, first = memoised(lambda _: object()), table(np.zeros(5000))
    kept = make(first)
    assert first.total == 0 and make(first) is make(table(np.zeros(5000))) is kept
    others = [np.where(np.arange(5000) == 2500, 1e-300, 0), np.zeros((50, 100)), np.zeros(5000, np.int64)]
    for other in (*map(table, others), table(np.zeros(5000), np.nextafter(0.9, 1))):
        assert make(other) is not kept


def test_the_result_that_was_used_longest_ago_is_dropped():
    make = memoised(lambda _: object())
    used, unused = make("used"), make("unused")
    for number in range(20):
        make(number)
        assert make("used") is used
    assert make("unused") is not unused
