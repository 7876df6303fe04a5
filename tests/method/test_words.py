"""Causes as an engineer would say them."""

import numpy as np
import pytest

from monitor import fit
from monitor.method import wording
from monitor.method.auto.behaviour import Behaviour, describe_change
from producers.plant import Fault, Plant


def cycle(period, radius=0.9):
    return [2 * radius * np.cos(2 * np.pi / period), -(radius**2)], []


@pytest.mark.parametrize(
    ("usual", "now", "words"),
    [
        (([0.21], [0.5]), ([0.61], [0.5]), "disturbances now take 2.0 s to die out against 0.64 s"),
        (([0.9], []), ([1.0], []), "disturbances no longer die out, where they took 9.5 s"),
        (([-0.1], []), ([0.6], []), "2.0 s to die out, where they did not linger at all"),
        (([0.5, 0.0], []), cycle(12), "a new oscillation with a period of 12 s"),
        (cycle(12), ([0.5, 0.0], []), "with a period of 12 s, is gone"),
        (cycle(20, 0.95), cycle(12, 0.95), "with a period of 12 s against 20 s"),
        (cycle(8, 0.8), cycle(8, 0.97), "period of 8.0 s is stronger than usual"),
        (([0.2], [0.5]), ([0.2], [0.0]), "rougher from one reading to the next"),
        (([0.2], [0.0]), ([0.2], [0.5]), "smoother from one reading to the next"),
        (([0.5], []), ([0.52], []), "it wanders more than usual"),
    ],
)
def test_a_change_of_coefficients_is_said_as_what_it_means(usual, now, words):
    models = (Behaviour(*(np.array(own, float) for own in model)) for model in (usual, now))
    assert words in describe_change(*models, wording.span)


def test_the_sentence_is_in_the_sensors_own_time_and_the_coefficient_stays_in_the_fields():
    plant = Plant(length=600, period=60.0)
    faulty, history = (
        plant.batch(100, [Fault("dynamics", size=0.6)]),
        list(map(plant.batch, range(40))),
    )
    cause = fit(history, order=(1, 1)).reference.score(faulty).causes[0]
    assert (cause.coefficient, cause.direction) == ("phi1", "up")
    assert (cause.expected, cause.observed) == pytest.approx((0.2, 0.8), abs=0.08)
    assert f"now take {-60 / np.log(cause.observed):.0f} s to die out" in cause.summary
    by_paper = fit(history, method="paper").reference.score(faulty).causes[0]
    assert by_paper.summary.startswith(f"temp: {by_paper.coefficient} rose from")


@pytest.mark.parametrize(
    ("seconds", "said"),
    [(0, "0 s"), (0.0123, "0.012 s"), (47.4, "47 s"), (750, "12 min 30 s"), (12000, "3 h 20 min")],
)
def test_times_are_given_in_units_that_suit_them(seconds, said):
    assert wording.span(seconds) == said
