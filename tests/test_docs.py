"""The README and the docs must work as written: their examples run and their links resolve."""

import glob
import re
import shlex
import shutil
import sys
import textwrap
from itertools import groupby, pairwise
from pathlib import Path
from urllib.parse import unquote

import pytest

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^[ \t]*```(\w*)[^\n]*\n(.*?)^[ \t]*```[ \t]*$", re.MULTILINE | re.DOTALL)
SHARED = "../shared"


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def commands_in(block):
    """The arguments of each `lfs-ssm` command. Others, such as installs and benchmarks, are not run."""
    for line in block.replace("\\\n", " ").splitlines():
        if "lfs-ssm" in line:
            words = shlex.split(line, comments=True)
            for _, group in groupby(words, lambda word: word == "&&"):
                program, *arguments = group
                if Path(program).name == "lfs-ssm":
                    yield arguments


def run_page(page, cli, shared):
    """Run the blocks in order, in the current folder. `shared` is None where that folder is absent."""
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    # What cannot be read: the shared folder if it is absent, and the output of commands skipped for that.
    absent = set() if shared else {SHARED}
    for block in FENCE.finditer(text):
        language, code = block[1], textwrap.dedent(block[2])
        line = text.count("\n", 0, block.start(2))
        if language == "python":
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
        for arguments in commands_in(code) if language == "sh" else ():
            outputs = {value for option, value in pairwise(arguments) if option == "--out"}
            inputs = [word.split("=")[-1] for word in arguments if word not in outputs]
            if any(Path(word).is_relative_to(path) for word in inputs for path in absent):
                absent |= outputs
                continue
            absent -= outputs
            run_command([word.replace(SHARED, str(shared)) for word in arguments], cli, f"{page}:{line}")


def run_command(arguments, cli, place):
    assert not {"|", "||", ";", "<", ">", ">>"} & set(arguments), f"{place}: no shell runs this; use ```text"
    expanded = [match for word in arguments for match in ("*" in word and sorted(glob.glob(word))) or [word]]
    result = cli(*expanded)
    assert result.code == 0, f"{place}: lfs-ssm {shlex.join(arguments)}\n{result.err}"


def anchors_of(page):
    """GitHub's: lower case, no punctuation, hyphens for spaces, and a count on repeats."""
    headings = re.findall(r"^#+ +(.+?) *$", FENCE.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    slugs = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {
        slug + (f"-{slugs[:at].count(slug)}" if slug in slugs[:at] else "") for at, slug in enumerate(slugs)
    }


def broken_links(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)[^)]*\)", prose):
        if not re.match(r"[a-z]+:", link):
            path, _, anchor = unquote(link).partition("#")
            target = page.parent / path if path else page
            if not target.exists() or (
                anchor and target.suffix == ".md" and anchor not in anchors_of(target)
            ):
                broken.append(link)
    return broken


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    for name in ("data", "models"):
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_examples_run(page, cli, scratch, request):
    try:
        shared = request.getfixturevalue("shared").resolve()
    except pytest.skip.Exception:
        shared = None
    run_page(page, cli, shared)


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("[!.]*/README.md"))], ids=name_of)
def test_links_resolve(page):
    assert broken_links(page) == []


def test_the_checks_catch_a_faulty_page(cli, scratch):
    page = scratch / "page.md"
    page.write_text("# A `b`, c\n[1](#a-b-c) [2](data) [3](gone.md) [4](page.md#gone) [5](https://a.b)\n")
    assert broken_links(page) == ["gone.md", "page.md#gone"]
    page.write_text("```python\nx = 0\n```\n- item\n  ```python\n  1 / x\n  ```\n")
    with pytest.raises(ZeroDivisionError):
        run_page(page, cli, None)
    skipped = (
        "lfs-ssm first ../shared/a.csv --out out  # absent\nlfs-ssm second out/b.csv\npip install lfs-ssm"
    )
    page.write_text(f"```sh\n{skipped}\nlfs-ssm --version && lfs-ssm \\\n  third\n```\n")
    with pytest.raises(AssertionError, match="lfs-ssm third"):
        run_page(page, cli, None)
    with pytest.raises(AssertionError, match=re.escape(str(scratch / "data"))):
        run_page(page, cli, scratch / "data")
