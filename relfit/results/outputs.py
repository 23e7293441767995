"""The files that a result is written to, and how one that relfit wrote is told from a user's own."""

from pathlib import Path

from feature_extractors import OutputKind, PathLike, atomic_write
from relfit.core.validation import check_choice

REPORT = OutputKind.beginning_with("a report", rb'<!doctype html>\n.*<p class="kicker">relfit report</p>')
# A table to which the user has added a column is the user's.
PER_IMAGE = OutputKind.beginning_with(
    "a table of images",
    rb"(model,)?set,row,source"
    rb"(,(realism|finding|class|prompt|prompt_rating|twin|copy_of|target|distance|psnr|changed|identical))+\n",
)
# Matplotlib's, in the size of 9 by 3.4 inches that `training.plots.for_a_paper` gives: as SVG, as PDF and as PNG.
PLOT = OutputKind.beginning_with(
    "a plot",
    rb'<\?xml.*viewBox="0 0 648 244\.8".*Matplotlib'
    rb"|%PDF.*MediaBox \[ 0 0 648 244\.8 \].*Matplotlib"
    rb"|\x89PNG.{8}IHDR\0\0\x0a\x8c\0\0\x03\xfc.*Matplotlib",
)


def plot_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    check_choice("The plot's suffix", suffix, (".svg", ".pdf", ".png"))
    return suffix[1:]


def published(text: str, path: PathLike | None, kind: OutputKind = REPORT) -> str:
    if path is not None:
        with atomic_write(path, kind) as file:
            file.write(text.encode())
    return text
