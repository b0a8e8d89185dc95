"""Everything that programs may rely on is recorded in public_surface.txt, so that a break fails here.

After adding something public, rewrite the record:  python tests/test_public_surface.py
At a release, copy it to released/VERSION.txt. Those copies never change, so rewriting cannot hide a break.
The defaults of a model's parts are not recorded, since the default model may improve.
"""

import ast
import contextlib
import dataclasses
import functools
import importlib
import inspect
import io
import json
import re
import subprocess
import sys
import tempfile
import typing
from pathlib import Path

import pandas as pd
import pytest
import typer
from pydantic import BaseModel

import lfs_ssm
from lfs_ssm.cli.app import build_app, run
from lfs_ssm.flows import simulate_histories
from lfs_ssm.production.microdata.spec import MicrodataSpec
from lfs_ssm.production.model_files.settings import Settings
from lfs_ssm.simulate import atlantic_example

ROOT = Path(__file__).resolve().parent.parent
RECORD = Path(__file__).with_name("public_surface.txt")
RELEASES = sorted(Path(__file__).with_name("released").glob("*.txt"))
REWRITE = "python tests/test_public_surface.py"
HEADER = f"""# What programs may rely on. Written by `{REWRITE}`; a release may only add to it.
# A default shown as ... is an object. A `result` is a class that users receive and never construct.
"""
REQUIRED = " (required)"
# Import paths that a manual or a module's `__all__` has offered, beside the packages' own.
MODULE_PATHS = {
    "lfs_ssm.analysis.comparison": ["compare_estimators", "fit_composite"],
    "lfs_ssm.production.microdata": ["Microdata", "MicrodataSpec", "read_microdata", "tabulate_source"],
    "lfs_ssm.report.comparison": ["plot_comparison"],
    "lfs_ssm.report.small_area": ["plot_areas"],
    "lfs_ssm.simulate.persons": ["simulate_persons"],
}
# Members that other modules of the package use, but that are not for users and are not promised.
INTERNAL = {
    "Aggregate": {"as_json", "from_json", "moved", "overlaid"},
    "AutoregressiveErrors": {"sample"},
    "ClusterSample": {"sample"},
    "Component": {"alike_in_regions", "column_scales", "declare", "rank", "resolve", "states"},
    "Design": {"calibrations", "cluster", "deviations", "replicates", "stratum", "unsampled"},
    "Discontinuity": {"write_shifts"},
    "Fit": {"__init__"},
    "Measure": {"values"},
    "Model": {"all_groups", "parts"},
    "ModelFile": {"choose_data", "stated_model"},
    "PanelDesign": {"keys", "linking", "totals_in"},
    "RotationBiases": {"declare", "states"},
    "Survey": {"annotated", "annotations", "inheriting"},
    "Truth": {"full_scale"},
    "Vintage": {"__init__", "assemble", "digests", "fitted", "load", "modelled", "settings"},
}


def packages():
    """Each package that has an `__all__`, outermost first."""
    folders = sorted((file.parent for file in (ROOT / "lfs_ssm").rglob("__init__.py")), key=lambda p: p.parts)
    modules = [importlib.import_module(".".join(folder.relative_to(ROOT).parts)) for folder in folders]
    return [
        module for module in modules if hasattr(module, "__all__") and module.__name__ not in MODULE_PATHS
    ]


def is_ours(value):
    return inspect.isclass(value) and value.__module__.startswith("lfs_ssm")


def literal(value):
    if isinstance(value, tuple) and all(literal(item) != "..." for item in value):
        return repr(tuple(value))
    return repr(value) if value is None or type(value) in (bool, int, float, str) else "..."


def signature(function):
    """Names, order and defaults. Annotations are left out, since each version prints them differently."""
    parameters = [
        parameter.replace(
            annotation=parameter.empty,
            default=parameter.empty
            if parameter.default is parameter.empty
            else _Text(literal(parameter.default)),
        )
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls") and not parameter.name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


class _Text(str):
    __repr__ = str.__str__


def classes_in(annotation, module):
    """Our classes that an annotation names, even one imported only for type checkers."""
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):
        scope = vars(sys.modules[module])
        found = [scope.get(word) or getattr(lfs_ssm, word, None) for word in re.findall(r"\w+", annotation)]
        return [value for value in found if is_ours(value)]
    if typing.get_origin(annotation) is typing.Literal:
        return []
    if arguments := typing.get_args(annotation):
        return [value for argument in arguments for value in classes_in(argument, module)]
    return [annotation] if is_ours(annotation) else []


def returned_by(function):
    return classes_in(inspect.signature(function).return_annotation, function.__module__)


def members(cls):
    """The attributes and methods that our own code gives a class, and the classes that they lead to."""
    attributes, methods, reached = set(), {}, []
    hidden = {name for owner in cls.__mro__ for name in INTERNAL.get(owner.__name__, ())}
    if issubclass(cls, BaseModel):  # its fields are recorded as keywords
        hidden = {*hidden, *dir(BaseModel), *cls.model_fields}
    for owner in filter(is_ours, reversed(cls.__mro__)):
        attributes |= {name for name in inspect.get_annotations(owner) if name[0] != "_"} - hidden
        for name, value in vars(owner).items():
            if name.startswith("_") or name in hidden:
                continue
            if isinstance(value, property | functools.cached_property):
                attributes.add(name)
                reached += returned_by(value.fget if isinstance(value, property) else value.func)
            elif inspect.isfunction(function := getattr(value, "__func__", value)):
                methods[name] = function
                reached += returned_by(function)
    return sorted(attributes), methods, reached


def python_surface():
    surface, names, results = {}, {}, []
    for package in packages():
        surface[f"exports {package.__name__}"] = sorted(package.__all__)
        for name in sorted(package.__all__):
            names.setdefault(getattr(package, name), f"{package.__name__}.{name}")
    for value, name in names.items():
        if inspect.isclass(value):
            results += members(value)[2]
        else:
            surface[f"function {name}"] = signature(value)
            results += returned_by(value)
    for cls in dict.fromkeys([*filter(inspect.isclass, names), *results]):
        name = names.get(cls, cls.__name__)
        attributes, methods, _ = members(cls)
        if issubclass(cls, Exception):
            surface[f"exception {name}"] = [base.__name__ for base in cls.__mro__[1:-3]]
            continue
        if cls in names and issubclass(cls, BaseModel):
            surface[f"keywords {name}"] = [key_of(key, field) for key, field in cls.model_fields.items()]
        is_result = dataclasses.is_dataclass(cls) and cls in results
        if cls in names and not is_result and "__init__" not in INTERNAL.get(cls.__name__, ()):
            # pydantic's own name for its keywords is not ours to promise.
            surface[f"class {name}"] = re.sub(r"\*\*\w+", "**keywords", signature(cls.__init__))
        if attributes:
            surface[f"{'attributes' if cls in names else 'result'} {name}"] = attributes
        surface |= {f"method {name}.{method}": signature(methods[method]) for method in sorted(methods)}
    return surface


def import_surface():
    return {
        f"imports {path}": [name for name in names if hasattr(importlib.import_module(path), name)]
        for path, names in MODULE_PATHS.items()
    }


def command_surface():
    def describe(command):
        arguments = [item for item in command.params if item.param_type_name == "argument"]
        items = [f"argument {at + 1}" + REQUIRED * item.required for at, item in enumerate(arguments)]
        for option in (item for item in command.params if item not in arguments):
            default = "" if option.default in (None, "") or option.required else option.default
            value = "" if option.is_flag else f"={default}" if default != "" else "=VALUE"
            flags = [*option.opts, *option.secondary_opts]
            items += [flag + value + REQUIRED * option.required for flag in flags]
        return items

    group = typer.main.get_command(build_app())
    commands = {f"command lfs-ssm {name}": describe(command) for name, command in group.commands.items()}
    return {"command lfs-ssm": describe(group), **dict(sorted(commands.items()))}


def key_of(name, field):
    return name + REQUIRED * field.is_required()


def choices_in(annotation):
    arguments = typing.get_args(annotation)
    if typing.get_origin(annotation) is typing.Literal:
        return list(arguments)
    return [choice for argument in arguments for choice in choices_in(argument)]


def model_file_surface():
    """Each table's keys, and `key=word` for each word that a key may be."""
    surface = {}

    def walk(model, path, more=()):
        keys = surface[f"model-file {path or '(top)'}"] = list(more)
        for name, field in model.model_fields.items():
            keys += [key_of(name, field), *(f"{name}={word}" for word in choices_in(field.annotation))]
            if name == "data":  # a file's name in a model file, with its reading options beside it
                keys.append("read")
                continue
            tables = (
                [MicrodataSpec] if name == "microdata" else classes_in(field.annotation, model.__module__)
            )
            for table in (table for table in tables if issubclass(table, BaseModel)):
                kind = f"[{table.model_fields['type'].default}]" if "type" in table.model_fields else ""
                walk(table, f"{path}.{name}{kind}".lstrip("."))

    walk(Settings, "", ["data", "model"])
    walk(lfs_ssm.Model, "model")
    return surface


def write_inputs():
    panels = atlantic_example(periods=38).table
    panels = panels[panels["region"].str.startswith("New")]
    panels.to_csv("all.csv", index=False)
    history = panels[panels["period"] < panels["period"].max()]
    history.to_csv("panels.csv", index=False)
    history.assign(sex="F").to_csv("long.csv", index=False)
    counts = history[["period", "region", "panel"]].assign(
        unemployed=history["estimate"] * 100, unemployed_se=history["se"] * 100
    )
    counts.assign(employed=5e4 - counts["unemployed"][::-1].to_numpy(), employed_se=300).to_csv(
        "counts.csv", index=False
    )
    Path("counts.toml").write_text('data = "counts.csv"\nrotation = 6\n[labour_force]\n')
    simulate_histories(300).to_csv("histories.csv", index=False)
    persons = pd.read_csv(ROOT / "data/persons_simulated.csv.gz")
    persons = persons[persons["period"].isin(sorted(set(persons["period"]))[:12])]
    persons.to_csv("persons.csv", index=False)
    units = pd.DataFrame({"region": [f"r{k % 4}" for k in range(40)], "x": range(40), "weight": 10})
    units.assign(y=units["x"] % 7).to_csv("units.csv", index=False)
    pd.DataFrame({"region": ["r0", "r1", "r2", "r3"], "N": 100, "x": 19}).to_csv("sizes.csv", index=False)
    pd.DataFrame({"region": ["a", "b"], "units": 5000, "jobless": 0.1}).to_csv("frame.csv", index=False)


# Each run's folder is read as soon as it ends, under the run's title.
RUNS = {
    "fit": "fit panels.csv --rotation 6 --no-report --out release",
    "update": "update release all.csv",
    "forecast": "forecast release --steps 2 --no-report",
    "fit [labour_force]": "fit counts.toml --no-report --out counts",
    "batch": "batch long.csv --by sex --rotation 6 --workers 1 --no-report --out batch",
    "tabulate": "tabulate persons.csv --out tables",
    "composite blue": "composite panels.csv --method blue --rotation 6 --rho 0.5 --fit --out blue",
    "composite mr": "composite persons.csv --method mr --rotation 2-2-2 --bootstrap 5 --out mr",
    "compare": "compare panels.csv --rotation 6 --rho 0.5 --method blue --out compared",
    "small-area reml": "small-area AREAS --formula estimate~claimants --smooth hby --compare ml "
    "--benchmark direct --out areas",
    "small-area calibration": "small-area units.csv --formula y~x --method calibration --population sizes.csv "
    "--no-report --out calibrated",
    "flows": "flows histories.csv --register register --starts 1 --out flows",
    "allocate": "allocate frame.csv --variables jobless --domains region --count units --cv 0.1 --out plan",
}


def json_keys(value, prefix=""):
    """Keys, and those of nested tables, except where regions' names are the keys."""
    keys = []
    for key, inner in value.items():
        if not key.startswith("New") and key != "Total":
            keys += [prefix + key, *(json_keys(inner, f"{prefix}{key}.") if isinstance(inner, dict) else ())]
    return keys


def output_surface(folder):
    surface, seen = {}, {}
    with contextlib.chdir(folder):
        write_inputs()
        for title, line in RUNS.items():
            words = [str(ROOT / "data/areas_simulated.csv") if w == "AREAS" else w for w in line.split()]
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as log:
                assert run(words) == 0, f"lfs-ssm {line}\n{log.getvalue()}"
            out = Path(words[-1] if "--out" in words else words[1])
            files = {path.relative_to(out).as_posix(): path for path in out.rglob("*") if path.is_file()}
            files = {
                re.sub(r"\d{4}Q\d", "PERIOD", name): path
                for name, path in sorted(files.items())
                if not path.name.startswith(".") and (title != "batch" or "/" not in name)
            }
            surface[f"files {title}"] = list(files)
            for name, path in files.items():
                if path.suffix == ".csv":
                    items = list(pd.read_csv(path, nrows=0).columns)
                elif path.suffix == ".json" and name != "batch.json":  # that one is the batch's own memory
                    items = json_keys(json.loads(path.read_text("utf-8")))
                else:
                    continue
                if seen.get((out, name)) != items:
                    surface[f"output {title}, {name}"] = seen[out, name] = items
    return surface


def as_text(surface):
    lines = [
        f"{label}{value}" if isinstance(value, str) else f"{label}: {'; '.join(value)}"
        for label, value in surface.items()
    ]
    return HEADER + "\n".join(lines) + "\n"


def from_text(text):
    surface = {}
    for line in (line for line in text.splitlines() if not line.startswith("#")):
        if call := re.fullmatch(r"((?:function|class|method) [\w.]+)(\(.*\))", line):
            surface[call[1]] = call[2]
        else:
            label, _, items = line.partition(":")
            surface[label] = [item.strip() for item in items.split(";") if item.strip()]
    return surface


def parameters_of(text):
    """Positional names in order, and every parameter's default: None if it has none."""
    found = ast.parse(f"def f{text}: pass").body[0].args
    positional = [*found.posonlyargs, *found.args]
    defaults = [None] * (len(positional) - len(found.defaults)) + found.defaults + found.kw_defaults
    named = zip([*positional, *found.kwonlyargs], defaults, strict=True)
    parameters = {item.arg: default and ast.unparse(default) for item, default in named}
    parameters |= {stars: "" for stars, item in (("*", found.vararg), ("**", found.kwarg)) if item}
    return [item.arg for item in positional], parameters


def accepts_old_calls(old, new):
    (old_order, before), (new_order, after) = parameters_of(old), parameters_of(new)
    return (
        new_order[: len(old_order)] == old_order
        and all(name in after and default in (None, after[name]) for name, default in before.items())
        and all(default is not None for name, default in after.items() if name not in before)
    )


def differences(recorded, current):
    """What would break a program, and what is merely new."""
    broken, new = [], [label for label in current if label not in recorded]
    for label, old in recorded.items():
        now = current.get(label)
        if now is None:
            broken.append(f"{label} is gone")
        elif isinstance(old, str):
            if old != now:
                (new if accepts_old_calls(old, now) else broken).append(f"{label}{old} is now {now}")
        else:
            kept = {*now, *(item + REQUIRED for item in now)}
            broken += [f"{label}: {item} is gone" for item in old if item not in kept]
            for item in (item for item in now if item not in old):
                (broken if item.endswith(REQUIRED) else new).append(f"{label}: {item}")
    return broken, new


def current_surface(folder):
    return (
        python_surface()
        | import_surface()
        | command_surface()
        | model_file_surface()
        | output_surface(folder)
    )


@pytest.fixture(scope="module")
def surface(tmp_path_factory):
    return current_surface(tmp_path_factory.mktemp("runs"))


@pytest.fixture(scope="module")
def changes(surface):
    return differences(from_text(RECORD.read_text("utf-8")), surface)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_programs_for_an_earlier_release_still_work(release, surface):
    broken, _ = differences(from_text(release.read_text("utf-8")), surface)
    assert not broken, f"These changes break programs for {release.stem}:\n" + "\n".join(broken)


def test_nothing_recorded_is_broken(changes):
    assert not changes[0], "These changes break users' programs:\n" + "\n".join(changes[0])


def test_everything_public_is_recorded(changes):
    assert not changes[1], f"To promise these for ever, run `{REWRITE}`:\n" + "\n".join(changes[1])


@pytest.mark.parametrize(
    ("now", "breaks"),
    [
        ("(a, b=1, *, c='x', d=None)", False),
        ("(a, b=1, c='x')", False),
        ("(a=0, b=1, *, c='x')", False),
        ("(a, b=1)", True),
        ("(a, *, b=1, c='x')", True),
        ("(z, b=1, *, c='x')", True),
        ("(a, b=2, *, c='x')", True),
        ("(a, b=1, *, c)", True),
        ("(a, b=1, *, c='x', d)", True),
    ],
)
def test_a_changed_signature_is_a_break_or_an_addition(now, breaks):
    broken, new = differences(from_text("function f(a, b=1, *, c='x')"), {"function f": now})
    assert (len(broken), len(new)) == (breaks, not breaks)


def test_a_changed_list_is_a_break_or_an_addition():
    recorded = from_text(as_text({"command x": ["--a", "--b" + REQUIRED, "--c"], "files y": ["z.csv"]}))
    current = {"command x": ["--b", "--c", "--d", "--e" + REQUIRED], "files w": []}
    assert differences(recorded, current) == (
        ["command x: --a is gone", "command x: --e (required)", "files y is gone"],
        ["files w", "command x: --b", "command x: --d"],
    )


def test_the_api_page_lists_exactly_the_public_names():
    sections = re.split(r"^## `([\w.]+)`$", (ROOT / "docs/api.md").read_text("utf-8"), flags=re.MULTILINE)
    listed = {
        package: {
            name for cell in re.findall(r"^\| (`.*?) \|", text, re.M) for name in re.findall(r"`(\w+)`", cell)
        }
        for package, text in zip(sections[1::2], sections[2::2], strict=True)
    }
    # A name that the top package offers too is listed there alone.
    top = set(lfs_ssm.__all__)
    assert listed == {p.__name__: top if p is lfs_ssm else set(p.__all__) - top for p in packages()}


def test_a_release_report_loads_no_other_estimator():
    script = (
        "import sys; from lfs_ssm.report import write_report; import lfs_ssm.analysis; print(*sys.modules)"
    )
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    others = ("composite", "small_area", "flows", "weighting", "editing", "allocation")
    assert "lfs_ssm.report.release" in loaded.split()
    assert not {f"lfs_ssm.{name}" for name in others} & set(loaded.split())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = current_surface(scratch)
    for change in differences(from_text(RECORD.read_text("utf-8")), found)[0] if RECORD.exists() else ():
        print(f"BREAKS PROGRAMS: {change}")
    RECORD.write_text(as_text(found), "utf-8")
    print(f"Recorded {len(found)} entries in {RECORD.name}")
