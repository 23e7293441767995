"""`relfit cache`."""

import typer

from feature_extractors import cache_file, clear_cache, count_cached_images, printable
from relfit.cli.help import Command, Group

app = typer.Typer(cls=Group, no_args_is_help=True, help="Look at or empty the feature cache.")


@app.command(cls=Command)
def info() -> None:
    """Show where the cache is and what it holds."""
    rows = count_cached_images()
    file = cache_file()
    size = file.stat().st_size if file.exists() else 0
    print(f"{file}: {sum(count for _, count in rows):,} images, {size / 1e6:,.1f} MB")
    for identity, count in rows:
        print(printable(f"{count:>12,}  {identity}"))


@app.command(cls=Command)
def clear() -> None:
    """Delete all cached features."""
    print(f"Cleared {cache_file()}, freeing {clear_cache() / 1e6:,.1f} MB.")
