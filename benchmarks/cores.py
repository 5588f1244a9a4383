"""A projection of `infer` on more cores than the machine has, from measured task times.

The job runs on one core as it would on many, with each thread's work done on the spot and timed.
Those times are then scheduled on N cores, with the host's Python on one at a time. Memory
bandwidth is taken to be ample, so real machines will gain less. Run it twice if it compiles.
"""

import heapq
import itertools
import logging
import time
from collections import deque
from concurrent.futures import Future

from benchmarks import harness
from benchmarks.against_checkout import JOBS

HOST, KERNEL, START, WAIT = range(4)


class Recorder:
    """Stands in for the thread pools. A task is a list of steps: (kind, seconds or other task)."""

    def __init__(self, statistics):
        self.first, self._statistics = [], statistics
        self._open, self._last = [self.first], self._now()

    def _now(self):
        return time.perf_counter(), self._statistics.run_seconds

    def mark(self):
        now, (clock, kernels) = self._now(), self._last
        in_kernels = now[1] - kernels
        self._open[-1] += [(HOST, now[0] - clock - in_kernels), (KERNEL, in_kernels)]
        self._last = now

    def submit(self, function, *arguments):
        task, future = [], Future()
        self.mark()
        self._open[-1].append((START, task))
        self._open.append(task)
        result = function(*arguments)
        self.mark()
        self._open.pop()

        def wait():
            self.mark()
            self._open[-1].append((WAIT, task))
            return result

        future.result = wait
        return future

    def shutdown(self, **_):
        pass


def scheduled(first, cores):
    """Seconds until `first` ends. A step takes a core, and one of the host also the interpreter."""
    now, order, is_locked = 0.0, itertools.count(), False
    running, ready, ended, waiting = [], {HOST: deque(), KERNEL: deque()}, set(), {}

    def go_on(task, steps):
        for kind, value in steps:
            if kind == START:
                go_on(value, iter(value))
            elif kind == WAIT and id(value) not in ended:
                waiting[id(value)] = task, steps
                return
            elif kind != WAIT:
                ready[kind].append((value, task, steps))
                return
        ended.add(id(task))
        if id(task) in waiting:
            go_on(*waiting.pop(id(task)))

    go_on(first, iter(first))
    while id(first) not in ended:
        for kind, queue in ready.items():
            while queue and len(running) < cores and not (kind == HOST and is_locked):
                seconds, task, steps = queue.popleft()
                heapq.heappush(running, (now + seconds, next(order), kind, task, steps))
                is_locked |= kind == HOST
        now, _, kind, task, steps = heapq.heappop(running)
        is_locked &= kind != HOST
        go_on(task, steps)
    return now


def total(task, kind):
    own = sum(value for each, value in task if each == kind)
    return own + sum(total(value, kind) for each, value in task if each == START)


def recorded(words, threads):
    from jaxphylo import infer
    from jaxphylo.runtime import compiled
    from jaxphylo.runtime import threads as pools

    recorder, call = Recorder(compiled.statistics), compiled.Kernel.__call__

    def marked(*arguments, **static):
        result = call(*arguments, **static)
        recorder.mark()
        return result

    pools.ThreadPoolExecutor, compiled.Kernel.__call__ = lambda _: recorder, marked
    given = dict(zip(words[1::2], words[2::2], strict=True))
    found = infer(words[0], given["-m"], partitions=given.get("-p"), threads=threads)
    recorder.mark()
    compiled.Kernel.__call__ = call
    return recorder.first, found.log_likelihood, compiled.statistics.compiled


def main():
    parser = harness.argument_parser(__doc__)
    plain = [name for name, job in JOBS.items() if "-m" in job and "--" not in job]
    parser.add_argument("--job", choices=plain, default="mammals128")
    parser.add_argument("--cores", type=int, nargs="+", default=[1, 2, 4, 16, 64])
    options = parser.parse_args()
    words = [options.shared / "data" / w if "/" in w else w for w in JOBS[options.job].split()]
    harness.pin(1)
    logging.disable(logging.WARNING)
    from jaxphylo.runtime.own_process import claim_process

    claim_process()
    first, value, compiled = recorded(words, max(options.cores))
    print(harness.describe_machine(), end="\n\n")
    print(
        f"log-likelihood {value:.3f}; {total(first, HOST):.1f} s on the host, "
        f"{total(first, KERNEL):.1f} s in kernels; {compiled} kernels were compiled\n"
    )
    seconds = [scheduled(first, cores) for cores in options.cores]
    rows = [[n, own, seconds[0] / own] for n, own in zip(options.cores, seconds, strict=True)]
    harness.print_table(["cores", "projected s", "gain"], rows)


if __name__ == "__main__":
    main()
