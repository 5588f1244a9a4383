import contextvars

import pytest

from jaxphylo.runtime.lanes import batched, in_step, side_by_side


@pytest.fixture
def doubling():
    calls = []

    @batched(lambda number: number % 2)
    def double(numbers):
        calls.append(numbers)
        return [2 * number for number in numbers]

    return double, calls


def test_like_requests_share_a_call_and_each_lane_gets_its_own_answer(doubling):
    double, calls = doubling
    assert side_by_side(lambda n: double(double(n)), range(5)) == [0, 4, 8, 12, 16]
    assert calls == [[0, 2, 4], [1, 3], [0, 4, 8, 2, 6]]
    assert (double(7), calls[-1]) == (14, [7])


def test_lanes_of_lanes_share_calls_too(doubling):
    double, calls = doubling
    found = side_by_side(lambda n: side_by_side(double, [n, n + 2]), [0, 10])
    assert (found, calls) == ([[0, 4], [20, 24]], [[0, 2, 10, 12]])


def test_an_error_reaches_the_caller_after_the_other_lanes_have_ended(doubling):
    double, ended = doubling[0], []
    with pytest.raises(ZeroDivisionError):
        side_by_side(lambda n: ended.append(1 / double(n)), [0, 1, 2])
    assert sorted(ended) == [0.25, 0.5]
    with pytest.raises(KeyError):
        side_by_side(batched(type)(lambda _: {}[0]), [0, 1])


def test_each_lane_has_its_own_copy_of_the_context(doubling):
    variable = contextvars.ContextVar("lane")
    variable.set(10)

    def job(number):
        variable.set(variable.get() + number)
        doubling[0](0)
        return variable.get()

    assert (side_by_side(job, [1, 2]), variable.get()) == ([11, 12], 10)


def test_a_cheap_call_goes_first_so_that_its_lane_joins_the_dear_one():
    sizes = []
    dear = batched(type)(lambda requests: sizes.append(len(requests)) or requests)
    cheap = batched(type, rank=-1)(lambda requests: requests)
    assert side_by_side(lambda n: dear(cheap(n) if n else n), range(3)) == [0, 1, 2]
    assert sizes == [3]


def test_lanes_between_phases_wait_for_those_that_are_still_within_one():
    events = []

    def job(waves):
        for wave in range(waves):
            in_step(within_phase=True)
            events.append(wave)
        in_step()
        events.append("next phase")

    side_by_side(job, [1, 3, 2])
    assert events == [0, 0, 0, 1, 1, 2, *["next phase"] * 3]
