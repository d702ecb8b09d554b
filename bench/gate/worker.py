"""Solves the trials that arrive on standard input, with whichever grahtp this Python has."""

import json
import sys

from bench.gate.cases import solve

if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(solve(*json.loads(line))), flush=True)
