"""How a command's options are laid out in its help."""

from typing import Any

from typer.core import TyperCommand, TyperGroup

_PANELS = {
    "Output": ("report", "json", "format"),
    "How the samples were drawn": ("paired", "paired_reference", "group_by", "by_class", "runs"),
    "Further questions": ("prompts", "prompts_from", "text_encoder", "train"),
    "A gate": ("require", "margin"),
    "The tests": ("alpha", "stop_early", "tests", "decide_by", "no_debias", "seed"),
}


class Command(TyperCommand):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for option in self.params:
            if panel := next((title for title, names in _PANELS.items() if option.name in names), None):
                option.rich_help_panel = panel  # type: ignore[attr-defined]
            _without_a_type(option)


class Group(TyperGroup):
    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        for option in self.params:
            _without_a_type(option)


def _without_a_type(option: Any) -> None:
    """Newer releases of typer print <bool> after a flag, as if it took a value."""
    if getattr(option, "is_flag", False):
        option.display_type_rich = lambda *arguments, **keywords: None
