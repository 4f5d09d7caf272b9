"""A slice of each scenario of the production suite, against the real service.

The replay checks every start against its own accounts. The floors are below what seed 1 gives.
"""

import os
from typing import Any

import replay


def measure(scenario: str, pipelines: str, *flags: str) -> Any:
    words = [os.environ["DAGSTOW"], scenario, "--only", pipelines, "--seeds", "1", *flags]
    figures = replay.summary(list(replay.run(replay.arguments(words))))
    print(figures)
    return figures


def test_told_runtimes_and_speeds() -> None:
    assert measure("told", "iwd|methylseq")["first_vs_blind"] >= 1.1


def test_told_nothing() -> None:
    assert measure("bare", "methylseq")["second_vs_blind"] >= 0.98


def test_sizing_gains_and_kills_few() -> None:
    figures = measure("sized", "methylseq")
    assert figures["second_vs_blind"] >= 1.5 and figures["kills_percent"] <= 1


def test_a_guest_is_not_held_up_by_a_full_cluster() -> None:
    figures = measure("shared", "chipseq")
    assert figures["small_slowdown"] <= 1.5 < figures["blind_slowdown"]
    assert figures["last_end_vs_blind"] >= 0.95
