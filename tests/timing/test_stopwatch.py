"""The division of wall time between stages, on a clock that the tests move."""

import threading

from xvajax._stopwatch import WAITING, Stopwatch, switched_on, timed
from xvajax.execution._workers import in_order


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


def test_time_goes_to_the_innermost_stage():
    stopwatch = Stopwatch(clock := Clock())
    clock.now += 1
    with stopwatch.timed("outer"):
        clock.now += 2
        with stopwatch.timed("unnamed"):
            clock.now += 4
            stopwatch.rename("inner")
            clock.now += 8
        clock.now += 16
    assert stopwatch.read() == {"other": 1, "outer": 18, "inner": 12}


def test_threads_share_each_moment_and_one_that_waits_has_none():
    stopwatch, together = Stopwatch(clock := Clock()), threading.Barrier(2, timeout=60)

    def work(number):
        with timed(("compiling", "hedges")[number]):
            for seconds, stage in ((2, "paths"), (4, WAITING)):
                with timed(stage) if number else timed("compiling"):
                    together.wait()
                    clock.now += seconds * number
                    together.wait()

    threads = [threading.Thread(target=work, args=(number,)) for number in (0, 1)]
    with switched_on(stopwatch, None), timed(WAITING):
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    assert {stage: seconds for stage, seconds in stopwatch.read().items() if seconds} == {"compiling": 5, "paths": 1}


def test_tasks_on_threads_are_in_the_stage_that_sent_them():
    stopwatch = Stopwatch()
    with switched_on(stopwatch, None), timed("paths"):
        assert list(in_order(lambda _: stopwatch.stage(), 3, 2)) == ["paths"] * 3
