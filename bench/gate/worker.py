"""Solves the trials that arrive on standard input, with whichever grahtp this Python has."""

import importlib
import json
import subprocess
import sys


class Worker(subprocess.Popen):
    """Another Python that runs `solve` of a module of cases."""

    def __init__(self, python, cases):
        command = [python, "-m", "bench.gate.worker", cases]
        super().__init__(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def solve(self, *trial):
        print(json.dumps(trial), file=self.stdin, flush=True)
        answer = self.stdout.readline()
        if not answer:
            sys.exit(f"{self.args[0]} failed on the trial {trial}")
        return json.loads(answer)


def in_turn(old, new, name, seed, number):
    """Neither side always goes first, to find the caches as the other left them."""
    order = 1 if number % 2 else -1
    return [side.solve(name, seed, number) for side in (old, new)[::order]][::order]


if __name__ == "__main__":
    solve = importlib.import_module(sys.argv[1]).solve
    for line in sys.stdin:
        print(json.dumps(solve(*json.loads(line))), flush=True)
