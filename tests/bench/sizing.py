"""The other cases of the benchmark `line`, for the planner's table."""

from tests.bench import line


def measure():
    hourly = [(plc, meters, 3600) for meters in (200, 2000) for plc in ("prime", "g3")]
    return line.measure([*hourly, ("g3", 2000, 900)])
