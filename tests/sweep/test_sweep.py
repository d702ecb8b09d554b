"""Sweeps: the same problems for all, the rules that stop them, executors and the log."""

import logging
import multiprocessing
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from dask.distributed import Client

import grahtp
from grahtp import problems, sweep
from grahtp.sweep.intervals import wilson

SMALL = sweep.grid(n=[40], m=[30, 60, 200], s=[3])


def coin(rate, rng, **_):
    """A problem that `echo` recovers with this probability."""
    x = np.ones(1)
    return None, x * (rng.random() < rate), x


def echo(A, y, s):
    return y


def tosses(points, rule, make=coin, **options):
    return rule.rates(sweep.run(make, points, {"echo": echo}, 200, until=rule, **options))


def untimed(records):
    return [record | {"time": 0} for record in records]


def test_a_sweep_gives_each_method_the_same_problems_and_resumes(tmp_path):
    seen, log = [], tmp_path / "log"

    def spy(A, y, s):
        seen.append(y[0])
        return np.zeros(50)

    def run(trials):
        methods = {"first": spy, "second": spy, "ours": "auto"}
        return sweep.run(
            problems.gaussian, sweep.grid(n=[50], m=[99], s=[2]), methods, trials, log=log
        )

    run(2)
    with open(log, "a") as file:
        file.write('\n["cut sh')
    rates = sweep.summarise(run(3), ["method"], sweep.recovered)
    assert seen[::2] == seen[1::2] and len(seen) == 2 * len(set(seen)) == 6
    assert [row["recovered"] for row in rates] == [0, 0, 1]


def test_a_sweep_takes_a_plain_tuple():
    def make(rng, **sizes):
        return (*problems.gaussian(**sizes, rng=rng),)

    (record,) = sweep.run(make, sweep.grid(n=[50], m=[99], s=[2]), ["auto"], 1, trace=True)
    assert record["error"] < 1e-12 and len(record["errors"]) == record["nit"]


def test_records_come_by_trial_then_point_then_method():
    records = sweep.run(problems.gaussian, SMALL[1:], ["htp", "auto"], 2)
    assert [(r["trial"], r["m"], r["method"]) for r in records] == [
        (trial, m, method) for trial in (0, 1) for m in (60, 200) for method in ("htp", "auto")
    ]


def test_the_log_keeps_tuples_and_numpys_numbers_apart(tmp_path):
    points = sweep.grid(rate=np.float32([0.25, 0.75]), shape=[(4, 4)], count=np.arange(2))
    first, again = (sweep.run(coin, points, {"echo": echo}, 30, log=tmp_path / "log") for _ in "12")
    rows = sweep.summarise(again, ["rate", "shape"], sweep.recovered)
    assert first == again and rows[0]["recovered"] < 0.5 < rows[1]["recovered"]


def shrink(factor):
    return lambda A, y, s: factor * np.ones(A.shape[1])


def with_a_wrong_matrix(**point):
    A, y, x = problems.gaussian(**point)
    return A + 0.01, y, x


FIRST = {
    "make": problems.gaussian,
    "points": SMALL[1:],
    "methods": {"ours": grahtp.GraHTP(), "own": shrink(1)},
    "trials": 2,
    "options": {"max_iter": 50},
}


@pytest.mark.parametrize(
    "change",
    [
        {"make": partial(problems.gaussian, snr=5)},
        {"make": lambda **point: problems.gaussian(**point, snr=80)},
        {"make": with_a_wrong_matrix},
        {"options": {"max_iter": 1}},
        {"options": {"max_iter": 50, "prior": grahtp.priors.Dense()}},
        {"options": lambda problem, rng: {"max_iter": 50, "x0": problem.x}},
        {"methods": {"ours": "auto"}},
        {"methods": {"ours": grahtp.GraHTP(step=0.1)}},
        {"methods": {"ours": grahtp.HTP()}},
        {"methods": {"own": shrink(2)}},
        {"methods": {"own": lambda A, y, s: np.zeros(A.shape[1])}},
        {"ambiguity": "conjugate"},
        {"patience": 3},
    ],
)
def test_the_log_of_another_experiment_is_refused(tmp_path, change):
    log = tmp_path / "log"
    records, text = sweep.run(**FIRST, log=log), log.read_text("utf-8")
    with pytest.raises(ValueError, match="log of another experiment"):
        sweep.run(**FIRST | change, log=log)
    assert log.read_text("utf-8") == text and sweep.run(**FIRST, log=log) == records


def test_a_log_serves_the_same_experiment_however_it_is_written(tmp_path):
    records = sweep.run(**FIRST, log=tmp_path / "log")
    same = {
        "make": partial(problems.gaussian, snr=None),
        "methods": {"ours": grahtp.GraHTP(), "own": shrink(1), "new": "htp"},
        "options": lambda problem, rng: {"max_iter": 50, "threads": 1},
    }
    more = sweep.run(**FIRST | same, log=tmp_path / "log")
    assert [record for record in more if record["method"] != "new"] == records
    traced = sweep.run(**FIRST, trace=True, log=tmp_path / "log")
    assert all("errors" in record for record in traced)


@pytest.mark.slow
def test_a_log_resumes_in_another_process(tmp_path):
    code = """
import grahtp, numpy as np
calls, STEP = 0, 0.5
def own(A, y, s):
    global calls
    calls += 1
    return grahtp.solve(A, y, s, method=grahtp.GraHTP(step=STEP)).x
def make(s, rng):
    return grahtp.problems.coded_diffraction((4, 8), 4, s, rng=rng)
options = {"basis": grahtp.Cosine((4, 8)), "rng": np.random.default_rng(1), "max_iter": 2}
methods = {"own": own, "named": "htp", "set": grahtp.HTP(step=0.3)}
for _ in range(2):
    print(grahtp.sweep.run(make, [{"s": 2}], methods, 2, options=options, log="log"))
"""
    command = [sys.executable, "-c", code]
    first, again = (subprocess.check_output(command, cwd=tmp_path) for _ in range(2))
    assert first == again and len(set(first.splitlines())) == 1


def test_a_log_notices_a_change_in_what_make_reads(tmp_path):
    settings, path = ModuleType("settings"), tmp_path / "snr.npy"

    def from_a_module(**point):
        return problems.gaussian(**point, snr=settings.snr)

    def from_a_file(**point):
        return problems.gaussian(**point, snr=np.load(path).item())

    for make in (from_a_module, from_a_file):
        run = partial(sweep.run, make, SMALL[2:], ["auto"], 1, log=tmp_path / make.__name__)
        settings.snr = 30
        np.save(path, 30)
        assert run() == run()
        settings.snr = 40
        np.save(path, 40)
        with pytest.raises(ValueError, match="another experiment"):
            run()


class Noisy:
    def __init__(self, snr):
        self._snr = snr

    def __call__(self, **point):
        return problems.gaussian(**point, snr=self._snr)


def reading(holder, get):
    return lambda **point: problems.gaussian(**point, snr=get(holder))


@pytest.mark.parametrize(
    "make_for",
    [
        Noisy,
        lambda snr: reading(type("Settings", (), {"snr": snr}), lambda held: held.snr),
        lambda snr: reading({snr}, max),
        lambda snr: reading(range(snr), len),
        lambda snr: reading(Path(str(snr)), lambda held: int(held.name)),
    ],
)
def test_a_log_notices_a_setting_wherever_it_is_kept(tmp_path, make_for):
    def run(snr):
        return sweep.run(make_for(snr), SMALL[2:], ["auto"], 1, log=tmp_path / "log")

    assert run(60) == run(60)
    with pytest.raises(ValueError, match="another experiment"):
        run(10)


def test_a_method_is_known_by_its_private_settings_and_not_by_its_logger(tmp_path):
    class Trained:
        def __array__(self, *arguments, **options):
            raise RuntimeError("detach it first")

    class Constant:
        def __init__(self, value):
            self._value, self._layer, self.logger = value, Trained(), logging.getLogger("lab")

        def __call__(self, A, y, s):
            return np.full(A.shape[1], self._value)

    def run(value):
        methods = {"own": Constant(value)}
        return sweep.run(problems.gaussian, SMALL[2:], methods, 1, log=tmp_path / "log")

    records = run(1)
    logging.getLogger(f"lab.{tmp_path.name}")
    assert run(1) == records
    with pytest.raises(ValueError, match="another experiment"):
        run(2)


def test_a_log_resumes_if_make_ignores_its_generator(tmp_path):
    seeds = iter(range(100))
    unseeded = FIRST | {"make": lambda rng, **sizes: problems.gaussian(**sizes, rng=next(seeds))}
    first, again = (sweep.run(**unseeded, log=tmp_path / "log") for _ in range(2))
    assert first == again


@pytest.mark.parametrize("axis", ["time", "error", "trial", "method", "nit"])
def test_an_axis_cannot_take_the_name_of_a_finding(axis):
    with pytest.raises(ValueError, match=f"cannot be named '{axis}'"):
        sweep.run(problems.gaussian, [{axis: 1}], ["auto"], 1)


def test_trials_go_where_the_outcome_is_in_doubt():
    never, even, always = rows = tosses(sweep.grid(rate=[0, 0.5, 1]), sweep.Within(0.1))
    assert never["trials"] == always["trials"] == 35 and 85 < even["trials"] <= 100
    assert all(r["recovered"] - 0.1 <= r["low"] < r["high"] <= r["recovered"] + 0.1 for r in rows)


def test_neighbours_settle_a_region_and_the_intervals_still_hold():
    def rate(m, s):
        return 1 / (1 + np.exp(2 * (s - m)))

    def make(m, s, rng, plane):
        return coin(rate(m, s), rng)

    points = sweep.grid(plane=range(3), m=range(10), s=range(10))
    rows = tosses(points, sweep.Within(0.25, rises_with="m", falls_with=["s"]), make)
    inside = [r["trials"] for r in rows if abs(r["m"] - r["s"]) > 5]
    assert np.mean(inside) < 3 and min(r["trials"] for r in rows if r["m"] == r["s"]) > 3
    assert max(max(r["high"] - r["recovered"], r["recovered"] - r["low"]) for r in rows) <= 0.25
    covered = [r["low"] <= rate(r["m"], r["s"]) <= r["high"] for r in rows]
    assert np.mean(covered) > 0.93


def test_neighbours_that_contradict_a_point_do_not_settle_it():
    points = [{"m": m, "rate": float(m != 5)} for m in range(6)]
    records = sweep.run(coin, points, {"echo": echo}, 12)
    rows = sweep.Within(0.25, rises_with="m").rates(r | {"rate": None} for r in records)
    assert rows[5]["low"] == 0 and rows[5]["high"] == pytest.approx(wilson(0, 12)[2])
    assert rows[2]["low"] == pytest.approx(wilson(36, 36)[1])


def test_a_rule_of_ones_own_and_the_most_trials():
    def three_failures(own, groups):
        assert any(group is own for group in groups)
        return sum(record["error"] > 0.5 for record in own) >= 3

    records = sweep.run(coin, sweep.grid(rate=[0, 1]), {"echo": echo}, 7, until=three_failures)
    assert [row["trials"] for row in sweep.summarise(records, ["rate"], sweep.recovered)] == [3, 7]


def test_noisy_trials_count_by_their_own_error():
    points, loose = sweep.grid(n=[40], m=[200], s=[3], snr=[30]), sweep.Within(0.25, error=0.1)
    records = sweep.run(problems.gaussian, points, ["auto"], 50, until=loose)
    assert loose.rates(records)[0]["recovered"] == 1 and sweep.recovered(records)["recovered"] == 0


@pytest.mark.parametrize("trace", [False, True])
def test_patience_ends_stalled_runs_and_no_others(trace):
    points = sweep.grid(n=[300], m=[100, 600], s=[10])
    full, cut = (
        sweep.run(problems.gaussian, points, ["sparta"], 4, patience=patience, trace=trace)
        for patience in (None, 20)
    )
    assert cut[1]["error"] < 1e-6
    assert [r["error"] for r in cut[1::2]] == [r["error"] for r in full[1::2]]
    assert sum(r["nit"] for r in cut[::2]) < 0.7 * sum(r["nit"] for r in full[::2])
    assert not trace or all(len(r["errors"]) == r["nit"] for r in cut)


def test_patience_leaves_auto_alone():
    points = sweep.grid(n=[200], m=[70], s=[8])
    full, cut = (sweep.run(problems.gaussian, points, ["auto"], 6, patience=p) for p in (None, 1))
    assert untimed(cut) == untimed(full) and max(record["nit"] for record in full) > 2


@pytest.mark.parametrize("patience", [None, 20])
def test_a_callback_among_the_options_is_heard(patience):
    heard = []
    options = {"callback": heard.append}
    (record,) = sweep.run(
        problems.gaussian, SMALL[2:], ["htp"], 1, options=options, trace=True, patience=patience
    )
    assert heard[-1].nit == record["nit"] == len(record["errors"])


EXECUTORS = {
    "threads": lambda: ThreadPoolExecutor(8),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    "dask": lambda: Client(
        processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ),
}


@pytest.mark.parametrize("kind", EXECUTORS)
@pytest.mark.slow
def test_an_executor_changes_no_record(kind, tmp_path):
    def run(**more):
        rule, methods = sweep.Within(0.3, rises_with="m"), ["grahtp", "ht-newton"]
        return sweep.run(problems.gaussian, SMALL, methods, 20, until=rule, **more)

    with EXECUTORS[kind]() as executor:
        spread = run(executor=executor, log=tmp_path / "log")
    assert untimed(spread) == untimed(run(options={"threads": 1}))
    assert run(log=tmp_path / "log") == spread


def test_idle_workers_run_ahead(tmp_path):
    with ThreadPoolExecutor(10) as pool:
        (row,) = tosses([{"rate": 1}], sweep.Within(0.25), executor=pool, log=tmp_path / "log")
    assert (row["trials"], len((tmp_path / "log").read_text("utf-8").strip().splitlines())) == (
        12,
        20,
    )


@dataclass
class Counted:
    sent: int = 0

    def __call__(self, **point):
        return problems.gaussian(**point)

    def __reduce__(self):
        self.sent += 1
        return Counted, ()


def test_what_make_holds_is_sent_once_for_all_rounds():
    make = Counted()
    with EXECUTORS["dask"]() as client:
        records = sweep.run(make, SMALL[2:], ["auto"], 9, until=sweep.Within(0.1), executor=client)
    assert (len(records), make.sent) == (9, 1)


@pytest.mark.parametrize("workers", [0, 2])
def test_a_sweep_that_fails_keeps_its_finished_trials(workers, tmp_path):
    made = []

    def make(rate, rng):
        if rate in broken:
            raise OSError("the instrument is off")
        made.append(rate)
        return coin(rate, rng)

    def run():
        options = {"executor": pool if workers else None, "log": tmp_path / "log"}
        return sweep.run(make, sweep.grid(rate=[0, 1, 2]), {"echo": echo}, 1, **options)

    with ThreadPoolExecutor(2) as pool:
        broken = {2}
        with pytest.raises(OSError, match="is off"):
            run()
        broken = set()
        assert len(run()) == 3 and sorted(made) == [0, 1, 2]


@pytest.mark.parametrize(
    "options, complaint",
    [
        ({"until": 0.1}, "sweep.Within"),
        ({"until": sweep.Within(0.1, rises_with="M")}, "no axis 'M'"),
        ({"patience": 0}, "patience"),
        ({"executor": 4}, "executor must be"),
        ({"trials": 2.5}, "trials"),
        ({"methods": "auto"}, "list or a dict"),
        ({"points": [{"n": np.eye(2)}]}, "a point holds"),
    ],
)
def test_bad_arguments_are_named(options, complaint):
    given = {"points": SMALL[2:], "methods": ["auto"], "trials": 2} | options
    with pytest.raises((TypeError, ValueError), match=complaint):
        sweep.run(problems.gaussian, **given)


def test_a_bad_rule_is_refused():
    with pytest.raises(ValueError, match="margin"):
        sweep.Within(0)
    with pytest.raises(ValueError, match="both rise and fall"):
        sweep.Within(0.1, rises_with="m", falls_with="m")
