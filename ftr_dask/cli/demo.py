"""Run the demo, and print what came of it."""

import shlex
import time
from pathlib import Path
from typing import Any

from ftr_dask.cli.console import reporting
from ftr_dask.cli.jobs import cluster_flags, show
from ftr_dask.cli.startup import lasting_objects, warm_up_workers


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
            from ftr_dask.workflow.demo import SPEED, demo

        found = demo(folder, checked(ClusterSettings, cluster_flags(flags)))
        rom, paper, unseen, places = (
            rom_of(found.model),
            found.paper,
            found.unseen,
            found.places,
        )
        usual, seconds = summary.lines(rom), time.monotonic() - start
        output = Path(folder) / "predicted.nc"
        command = ["ftr", "predict", places.family, "--at", "speed=0.25", "-o", str(output)]
        lines = {
            "unseen run": f"FTR {unseen.error:.2e}, a spline through the runs "
            f"{unseen.spline_error:.2e}, POD {unseen.pod_error:.2e}, "
            f"predicting the speed {SPEED:g} from four others",
            "unseen times": usual["held out"],
            "fitted": usual["fitted"],
            "size": usual["size"],
            "paper's test": f"FTR {paper.error:.2e}, POD {paper.pod_error:.2e}, "
            f"Δf {paper.front_error:.2e} (distance method, rank 10, spectral norm)",
            "open": f"{places.report}, and {places.family_report} for the other speeds",
            "next": shlex.join(command + ["--overwrite"] * output.exists()),
        }
        facts = places._asdict() | summary.facts(rom) | {"seconds": seconds}
        facts |= {"paper": paper._asdict(), "unseen_run": unseen._asdict()}
        show(f"{summary.title(rom)}, in {seconds:.1f} s", facts, lines, flags["as_json"])
