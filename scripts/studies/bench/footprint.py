"""Run as a fresh process: step COPIES of Net1 with plug flow STEPS times, and print the peak memory early and late."""

import resource
import sys
from pathlib import Path

import gymnasium as gym


def megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage starts from the peak of the parent process
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


if __name__ == "__main__":
    copies, steps = map(int, sys.argv[1:])
    envs = gym.make_vec("qahc_env:QAHC-Net1-v0", copies)
    envs.reset(seed=0)
    for calls in (30, steps // copies):
        for _ in range(calls):
            envs.step(envs.action_space.sample())
        print(megabytes())
