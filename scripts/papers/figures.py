"""Where the experiments' figures go."""

from pathlib import Path

from matplotlib.figure import Figure

FOLDER = Path(__file__).parents[2] / "docs" / "images"


def save(figure: Figure, name: str) -> None:
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / name, dpi=90)
    print(f"\nFigure: docs/images/{name}")
