"""Prints the 99th percentile beside each median, which pytest-benchmark's own table lacks."""


def pytest_terminal_summary(terminalreporter, config):
    for case in config._benchmarksession.benchmarks:
        if "p99" in case.extra_info:
            times = f"{1e3 * case.stats.median:10.4g} {1e3 * case.extra_info['p99']:10.4g}"
            terminalreporter.write_line(
                f"{times}  ms a call, median and 99th percentile: {case.param}"
            )
