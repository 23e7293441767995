"""`relfit cache`."""

import typer

from feature_extractors.storage import cache

app = typer.Typer(no_args_is_help=True, help="Look at or empty the feature cache.")


@app.command()
def info() -> None:
    """Show where the cache is and what it holds."""
    rows, file = cache.count_rows(), cache.cache_file()
    size = file.stat().st_size if file.exists() else 0
    print(f"{file}: {sum(count for _, count in rows):,} images, {size / 1e6:,.1f} MB")
    for identity, count in rows:
        print(f"{count:>12,}  {identity}")


@app.command()
def clear() -> None:
    """Delete all cached features."""
    print(f"Cleared {cache.cache_file()}, freeing {cache.clear() / 1e6:,.1f} MB.")
