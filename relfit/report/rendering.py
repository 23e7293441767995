"""Any result in any form."""

from typing import Any

from relfit.report import export, tables, terminal


def render(result: Any, form: str) -> str:
    if form == "page":
        from relfit.report import html  # which imports matplotlib

        return html.page_of(result)
    if form in ("text", "summary"):
        return terminal.text_of(result) if form == "text" else terminal.summary_of(result)
    if form == "csv":
        return export.as_csv(result.to_records())
    return {"latex": export.as_latex, "markdown": export.as_markdown}[form](tables.for_a_paper(result))


def plot(result: Any, format: str) -> bytes:
    from relfit.report import run_plots

    return run_plots.for_a_paper(result, format)
