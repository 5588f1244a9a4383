"""Run one command for `harness.run`, and write what it cost to a file.

A child's peak memory starts at that of the process that forked it. Forking from this small
process keeps a large benchmark script out of the figure.
"""

import os
import signal
import sys
import time


def main(report: str, cores: str, time_limit: str, *command: str) -> None:
    os.sched_setaffinity(0, map(int, cores.split(",")))
    start = time.perf_counter()
    child = os.posix_spawnp(command[0], command, os.environ, setpgroup=0)
    timed_out = False

    def stop(number: int, _frame: object) -> None:
        nonlocal timed_out
        timed_out = number == signal.SIGALRM
        os.killpg(child, signal.SIGKILL)

    for number in (signal.SIGALRM, signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, stop)
    signal.setitimer(signal.ITIMER_REAL, float(time_limit))  # 0 sets no timer
    _, status, usage = os.wait4(child, 0)
    signal.setitimer(signal.ITIMER_REAL, 0)
    seconds = time.perf_counter() - start
    cpu_seconds = usage.ru_utime + usage.ru_stime
    code = os.waitstatus_to_exitcode(status)
    with open(report, "w") as file:
        print(seconds, cpu_seconds, usage.ru_maxrss, code, int(timed_out), file=file)


if __name__ == "__main__":
    main(*sys.argv[1:])
