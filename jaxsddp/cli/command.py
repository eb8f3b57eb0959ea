"""How a command checks its arguments and lays out its help."""

from typing import Any

from typer.core import TyperCommand

MANY_OPTIONS = 16  # a command with more has its help grouped by topic
OLD_FLAGS = ("--simulations",)  # second names of an option, which still work but are left out of the help


class Command(TyperCommand):
    """A command whose plain help is grouped by each option's `rich_help_panel`. Typer does so only in boxes."""

    def invoke(self, ctx: Any) -> Any:
        """Refuse a missing argument, which an older typer lets through under click 8.3 and later."""
        parameter: Any  # its class differs between versions
        for parameter in self.params:
            if parameter.required and ctx.params.get(parameter.name) in (None, (), []):
                ctx.fail(f"Missing {parameter.param_type_name} {parameter.human_readable_name!r}.")
        return super().invoke(ctx)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                flags, description = record
                for old in OLD_FLAGS:
                    flags = flags.replace(f", {old}", "")
                sections.setdefault(self._heading(parameter), []).append((flags, description))
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records)

    def _heading(self, parameter: Any) -> str:
        if parameter.param_type_name == "argument":
            return "Arguments"
        if len(self.params) <= MANY_OPTIONS:
            return "Options"
        return getattr(parameter, "rich_help_panel", None) or "Other options"
