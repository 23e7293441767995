"""`relfit demo`."""

from pathlib import Path
from typing import Annotated

import typer

from relfit.cli import shared
from relfit.cli.compare import compare
from relfit.cli.diagnose import diagnose
from relfit.cli.track import track


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the images and the reports go.")] = Path(
        "relfit-demo"
    ),
) -> None:
    """Compare two checkpoints of a small GAN with real digits, diagnose one, and track a run. Works offline."""
    from relfit.demo.folders import own_report, write_folders

    real, *models = write_folders(out)
    with own_report(out, "report") as report:
        shared.say(f"Running: relfit compare {real} {' '.join(map(str, models))} --report {report}")
        compare(reference=real, models=models, report=report)
    print()
    with own_report(out, "diagnosis") as report:
        shared.say(f"Running: relfit diagnose {real} {models[-1]} --report {report}")
        diagnose(reference=real, model=models[-1], report=report)
    print()
    with own_report(out, "run") as report:
        shared.say(f"Running: relfit track {real} {out / 'run'} --report {report}")
        track(reference=real, run=out / "run", report=report)
