"""How a command's options are laid out in its help."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

_PANELS = {
    "Output": ("report", "plot", "details", "json", "format"),
    "How the samples were drawn": (
        "paired",
        "paired_reference",
        "group_by",
        "by_class",
        "runs",
        "sweep",
        "independent",
        "as_is",
    ),
    "Further questions": ("prompts", "prompts_from", "text_encoder", "train"),
    "A gate": ("max_changed", "require", "margin"),
    "The tests": ("alpha", "stop_early", "tests", "decide_by", "no_debias", "seed"),
}


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _laid_out(super().get_params(ctx))


class Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _laid_out(super().get_params(ctx))


def _laid_out(options: list[Any]) -> list[Any]:
    for option in options:
        for title, names in _PANELS.items():
            if option.name in names:
                option.rich_help_panel = title
        if getattr(option, "is_flag", False):  # newer releases of typer print <bool>, as if it took a value
            option.display_type_rich = lambda *arguments, **keywords: None
    return options
