"""Run the demo, and print what came of it."""

import shlex
import time
from pathlib import Path
from typing import Any

from ftr_dask.cli.console import reporting
from ftr_dask.cli.jobs import cluster_flags, show
from ftr_dask.cli.startup import lasting_objects, warm_up_workers
from ftr_dask.messages import percent


def show_demo(folder: str, flags: dict[str, Any]) -> None:
    start = time.monotonic()
    with reporting():
        if not (flags["scheduler"] or flags["scheduler_file"]):
            warm_up_workers()
        with lasting_objects():
            from ftr_dask.cluster.settings import ClusterSettings
            from ftr_dask.model import summary
            from ftr_dask.model.model import rom_of
            from ftr_dask.settings import checked
            from ftr_dask.workflow.demo import demo

        found = demo(folder, checked(ClusterSettings, cluster_flags(flags)))
        rom, paper, unseen, places = (
            rom_of(found.model),
            found.paper,
            found.unseen,
            found.places,
        )
        facts, seconds = summary.facts(rom), time.monotonic() - start
        output = Path(folder) / "predicted.nc"
        command = ["ftr", "predict", places.family, "--at", "speed=0.25", "-o", str(output)]
        between = [facts[f"interpolation_{key}error"] for key in ("", "spline_", "pod_")]
        lines = {
            "a new run": "A flame at a speed that was not run: FTR {}, a spline through the runs "
            "{}, POD {}.".format(
                *map(percent, (unseen.error, unseen.spline_error, unseen.pod_error))
            ),
            "other times": "That flame between its snapshots: FTR {}, a spline {}, POD {}.".format(
                *map(percent, between)
            ),
            "many shocks": "Four colliding shocks between their snapshots: FTR {}, a spline "
            "{}.".format(*map(percent, found.shocks)),
            "a new start": "A fire lit elsewhere, in another wind: FTR {}, holding the start "
            "{}.".format(*map(percent, found.new_start)),
            "baselines": "POD is the best linear model with as many modes, and a spline needs all "
            "the data.",
            "open": f"{places.report}, and {places.family_report} for the other speeds",
            "next": shlex.join(command + ["--overwrite"] * output.exists()),
        }
        facts = places._asdict() | facts | {"seconds": seconds}
        facts |= {"paper": paper._asdict(), "unseen_run": unseen._asdict()}
        facts |= {"many_shocks": found.shocks._asdict(), "new_start": found.new_start._asdict()}
        title = f"Errors on what the models never saw, in {seconds:.1f} s"
        show(title, facts, lines, flags["as_json"])
