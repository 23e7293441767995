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
    from relfit.demo.folders import write_folders

    real, *models = write_folders(out)
    shared.say(f"Running: relfit compare {real} {' '.join(map(str, models))} --report {out / 'report.html'}")
    compare(reference=real, models=models, report=out / "report.html")
    print()
    shared.say(f"Running: relfit diagnose {real} {models[-1]} --report {out / 'diagnosis.html'}")
    diagnose(reference=real, model=models[-1], report=out / "diagnosis.html")
    print()
    shared.say(f"Running: relfit track {real} {out / 'run'} --report {out / 'run.html'}")
    track(reference=real, run=out / "run", report=out / "run.html")
