"""OpenFOAM's file of probes, which has the points in its comments and the field as its name."""

import re

_PROBE = re.compile(r"^# Probe \d+ \((\S+) (\S+) (\S+)\)(.*)", re.MULTILINE)


def as_table(text: str, field: str) -> str | None:
    """The same as CSV, with a row for each time and point; or None for any other file."""
    if not text.startswith("# Probe") or not (probes := _PROBE.findall(text[: 2**20])):
        return None
    names, rows = [field], []
    for line in re.findall(r"^[^#\n].*\n", text, re.MULTILINE):
        time, *values = line.replace("(", " ").replace(")", " ").split() or [""]
        if (width := len(values) // len(probes)) == 3:
            names = [f"{field}[{axis}]" for axis in "xyz"]
        for k, (*place, remark) in enumerate(probes if values else ()):
            if "Not Found" not in remark:
                rows.append(",".join([time, *place, *values[k * width : (k + 1) * width]]))
    return "\n".join([",".join(["time", "x", "y", "z", *names]), *rows])
