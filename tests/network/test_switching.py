"""The limits on starts, runs and rests, against a plain count."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qahc_env.network.clock_spans import parse_span, tariff_by_minute
from qahc_env.network.switching import OUT_OF_SERVICE, SHORT_REST, SHORT_RUN, TOO_MANY_STARTS, Switching


def one_pump(max_starts, min_run, min_rest, was_on=False, cycle=0, unavailable=()):
    limits = (np.array([limit]) for limit in (max_starts, min_run, min_rest))
    return Switching(*limits, np.array([[was_on]]), np.array(unavailable, bool).reshape(-1, 1), cycle)


def plain_verdict(on, max_starts, min_run, min_rest, was_on, repeats):
    """Whether starts, runs and rests are each within their limit."""
    whole = on * 5 if repeats else [was_on] * 100 + on
    starts = [later and not earlier for earlier, later in itertools.pairwise(whole)]
    spells = [(is_on, len(list(hours))) for is_on, hours in itertools.groupby(whole)][1:-1]
    return [
        all(sum(starts[first : first + 24]) <= max_starts for first in range(len(starts))),
        all(length >= min_run for is_on, length in spells if is_on),
        all(length >= min_rest for is_on, length in spells if not is_on),
    ]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.integers(0, 2**32), st.sampled_from([24, 48]), *[st.integers(0, 4)] * 3, st.booleans(), st.booleans())
def test_breaches_are_those_of_a_plain_count_and_none_is_foretold_wrongly(
    seed, hours, starts, run, rest, was_on, repeats
):
    random = np.random.default_rng(seed)
    on = (np.cumsum(random.random(hours) < random.uniform(0, 0.4)) + random.integers(2)) % 2 > 0
    switching = one_pump(starts, run, rest, was_on, hours * repeats)
    expected = plain_verdict(on.tolist(), starts, run, rest, was_on, repeats)
    for rules, flags in ((switching, on), (switching.refined(60), on.repeat(60))):
        found = rules.breaches(flags[:, None])
        assert [not found[kind].any() for kind in (TOO_MANY_STARTS, SHORT_RUN, SHORT_REST)] == expected
    assert (switching.breach_count(on[:, None]) == 0) == all(expected)
    assert not all(expected) or not any(switching.breach_count(on[:hour, None]) for hour in range(hours))
    if not repeats:
        earlier, later = on[:17, None], on[17:, None]
        in_two = switching.breach_count(earlier) + switching.after(earlier).breach_count(later)
        assert in_two == switching.breach_count(on[:, None])


def test_a_pump_that_runs_while_it_is_out_of_service_is_found_in_those_hours():
    found = one_pump(9, 0, 0, unavailable=[0, 1, 1, 0]).breaches(np.array([[1], [1], [0], [1]], bool))
    assert found[OUT_OF_SERVICE].ravel().tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize(
    ("text", "first", "minutes"), [("22:00-06:30", 1320, 510), ("0-24", 0, 1440), ("7:00 \N{EN DASH} 7:00", 420, 1440)]
)
def test_a_span_of_the_clock(text, first, minutes):
    assert parse_span(text) == (None, first, minutes)


@pytest.mark.parametrize(
    ("bands", "message"),
    [
        ({"0-7": 1, "8-24": 2}, "no band has a price for 07:00"),
        ({"22-7": 1, "6:30-22": 2}, "overlaps another band at 06:30"),
        ({"25:00-26:00": 1}, "not a span"),
        ({"2024-03-12 00:00-24:00": 1}, "has a date"),
    ],
)
def test_bands_must_cover_the_day_once(bands, message):
    with pytest.raises(ValueError, match=message):
        tariff_by_minute(bands)
