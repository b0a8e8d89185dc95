"""Assembles the commands and turns errors into messages and exit codes."""

import copy
import gc
import importlib
import io
import logging
import pkgutil
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from lfs_ssm import __version__
from lfs_ssm.cli import commands
from lfs_ssm.messages import ConvergenceError, InputError, logger

_LISTED_FIRST = ("release", "vintages", "batch", "composite", "small_area")


def _bare_flags(parameters: list[Any]) -> list[Any]:
    """Typer would print `<bool>` after a flag, as if it took a value."""
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


def _takes_one_value(parameter: Any) -> bool:
    return parameter.param_type_name == "option" and not parameter.multiple and not parameter.is_flag


def _without_last(words: list[str], unwanted: list[str]) -> list[str]:
    kept = words[::-1]
    for word in unwanted:
        kept.remove(word)
    return kept[::-1]


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # Parsed once with every option repeatable, since the parser would otherwise keep only the last value.
        trial = copy.copy(self)
        trial.params = [copy.copy(item) for item in self.params]
        single = [item for item in trial.params if _takes_one_value(item)]
        for option in single:
            option.multiple = True
        values, extra, order = trial.make_parser(ctx).parse_args(args=list(args))
        for option in single:
            if len(given := list(dict.fromkeys(values.get(option.name) or ()))) > 1:
                raise InputError(
                    f"{option.opts[0]} is given twice, as {given[0]!r} and {given[1]!r}. Keep one."
                )
        # A shell turns --data *.csv into many words, of which the option itself gets only the first.
        if extra and any("--data" in option.opts for option in order):
            args = _without_last(args, extra) + [f"--data={word}" for word in extra]
        return super().parse_args(ctx, args)

    def get_params(self, ctx: Any) -> list[Any]:
        return _bare_flags(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _bare_flags(super().get_params(ctx))


class _NoticeHandler(logging.Handler):
    """Prints each notice once, though several tables or series may give it."""

    def __init__(self) -> None:
        super().__init__()
        self._given: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (message := record.getMessage()) not in self._given:
            self._given.add(message)
            # Looked up at each call, so that notices print above a running progress bar.
            print(f"Notice: {message}", file=sys.stderr)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"lfs-ssm {__version__}")
        raise typer.Exit


def build_app() -> typer.Typer:
    app = typer.Typer(
        cls=_Group,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode="markdown",
    )

    @app.callback()
    def _options(
        version: Annotated[
            bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
        ] = False,
    ) -> None:
        """Regional estimates from rotating-panel surveys. Start with `lfs-ssm demo`."""

    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in dict.fromkeys([*_LISTED_FIRST, *names]):
        importlib.import_module(f"{commands.__name__}.{name}").register(app)
    for command in app.registered_commands:
        command.cls = _Command
    return app


def _in_words(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror and error.filename:
        return (
            f"{error.filename}: {error.strerror}. Check the path, its permissions and the disk's free space."
        )
    return str(error)


def run(arguments: list[str] | None = None) -> int:
    """Run one command and return its exit status: 0 done, 2 bad input or usage, 1 anything else."""
    handler = _NoticeHandler()
    logger.addHandler(handler)
    try:
        build_app()(args=arguments, prog_name="lfs-ssm")
    except SystemExit as stop:
        return int(stop.code or 0)
    except (InputError, ConvergenceError, OSError) as error:
        print(f"Error: {_in_words(error)}", file=sys.stderr)
        if more := getattr(error, "arguments", None):
            from lfs_ssm.survey.problems import command_line

            given = sys.argv[1:] if arguments is None else arguments
            print(f"Run: {command_line([*given, *more])}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except MemoryError:
        print("Error: memory ran out. Close other programs, or use fewer regions at a time.", file=sys.stderr)
        return 1
    finally:
        logger.removeHandler(handler)
    return 0


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console with a narrow encoding must not turn a region's name into a traceback.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Importing the numerical libraries makes many lasting objects. Searching them for garbage, again and
    # again and once more at exit, would take a fifth of an update's time.
    gc.set_threshold(1_000_000)
    status = run()
    gc.freeze()
    sys.exit(status)
