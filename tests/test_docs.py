"""Every example in the docs runs, and so does every notebook.

A ``python`` block runs as it stands, after those above it. A ``py`` block is a fragment, and a shell line names
the reader's own files: here they get small stand-ins. Of the commands that take minutes or need reference data,
the files and flags are checked.
"""

import doctest
import inspect
import re
import shlex
import sys
from importlib import import_module
from pathlib import Path

import nbformat
import numpy as np
import pytest
import typer
from nbclient import NotebookClient

import bayesdyn as bd
from bayesdyn import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PROGRAMS = ("bayesdyn", "python", "pytest", "bash", "pip", "mkdocs")


def examples(page, language="python"):
    return [code for kind, code in FENCE.findall(page.read_text("utf-8")) if kind == language]


def shell_lines(page):
    """Lines of ``sh`` and indented blocks, and inline code that starts with a program."""
    prose = FENCE.sub("", page.read_text("utf-8"))
    indented = re.findall(r"(?<=\n\n)(?: {4}.*\n)+", prose)
    blocks = [*examples(page, "sh"), *(block for block in indented if "──" not in block)]  # not the diagram
    inline = re.findall(rf"`((?:uv run )?(?:{'|'.join(PROGRAMS)}) [^`]+)`", prose)
    return [*"".join(blocks).replace("\\\n", " ").splitlines(), *inline]


def commands(page):
    """Each command as words, without the variables and the ``uv run`` before it."""
    parts = (part.strip() for line in shell_lines(page) for part in line.split("&&"))
    found = (shlex.split(re.sub(r"^(\w+=\S+ )*(uv run )?", "", part), comments=True) for part in parts)
    return [words for words in found if words]


def runnable(words):
    """Whether a command is an example, not a synopsis. The demo takes minutes, and ``.ci/wheel`` runs it."""
    synopsis = any(re.fullmatch(r"MODEL|FIT(\.\.\.)?|\[--.*", word) for word in words)
    return words[0] == "bayesdyn" and len(words) > 2 and words[1] != "demo" and not synopsis


COMMANDS = [(page, words) for page in PAGES for words in commands(page)]


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {})


def men(people):
    panel = bd.datasets.nlsy()
    return panel.select(panel.wide().ids[:people])


def payroll():
    frame = bd.infrequent.danish_baseline().simulate(n=300, periods=40, seed=1).frame
    return frame[["id"]].assign(month=frame["time"], pay=30_000 * np.exp(frame["y"]))


def write_wages(name):
    frame = men(150).frame
    frame.assign(wage=np.exp(frame["y"])).to_csv(name, index=False)


def write_moments(name):
    panel = bd.read_panel(payroll(), time="month", y="pay", log=True)
    bd.infrequent.panel_moments(panel, replicates=30, seed=1).save(name, replicates="bootstrap.csv")


def write_earnings_and_consumption(name):
    earnings = bd.NonlinearPersistence(degree=1, age_degree=0, nodes=16).fit(men(100), seed=1)
    earnings.save(name)
    frame, rng = earnings.data.frame, np.random.default_rng(0)
    noise = {column: 0.3 * frame["y"] + rng.normal(0, 0.3, len(frame)) for column in ("c", "a")}
    frame.assign(**noise).to_csv("FILE", index=False)


# How to write what a word of an example names.
STAND_INS = {
    **dict.fromkeys(("men.csv", "wages.csv", "FILE"), write_wages),
    "payroll.csv": lambda name: payroll().to_csv(name, index=False),
    "moments.csv": write_moments,
    "earnings=fit.nc": lambda word: write_earnings_and_consumption("fit.nc"),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        pytest.param(words, id=f"{page.name} {' '.join(words[1:4])}")
        for page, words in COMMANDS
        if runnable(words)
    ],
)
def test_shell_examples_run(words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for word in filter(STAND_INS.__contains__, words):
        STAND_INS[word](word)
    monkeypatch.setattr(sys, "argv", words)
    with pytest.raises(SystemExit) as stop:
        cli.main()
    output = capsys.readouterr()
    assert stop.value.code == 0, output.err
    assert output.out
    assert all(Path(words[i + 1]).exists() for i, word in enumerate(words) if word in ("--out", "--report"))


def copula_names(monkeypatch):
    # The posterior takes minutes, and its notebook draws it. Here the call only has to fit.
    signature = inspect.signature(bd.RankCopula.sample)
    monkeypatch.setattr(bd.RankCopula, "sample", lambda *args, **options: signature.bind(*args, **options))
    return {"model": bd.RankCopula(), "panel": men(150), "long_panel": men(150)}


def infrequent_names(monkeypatch):
    import pymc

    payroll().to_parquet("payroll.parquet")
    return {"pm": pymc, "danish": bd.infrequent.danish_baseline()}


# The names that a page's fragments take for granted.
NAMES = {"rank-copula.md": copula_names, "infrequent-shocks.md": infrequent_names}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page, "py")], ids=lambda page: page.name)
def test_fragments_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = NAMES[page.name](monkeypatch) if page.name in NAMES else {}
    exec(compile("\n".join(examples(page, "py")), page.name, "exec"), {"bd": bd, **names})


def test_no_block_escapes_these_tests():
    assert {kind for page in PAGES for kind, _ in FENCE.findall(page.read_text("utf-8"))} <= {
        "python",
        "py",
        "sh",
    }
    assert {words[0] for _, words in COMMANDS} == set(PROGRAMS)
    assert "bash .ci/wheel" in (ROOT / ".ci" / "run").read_text("utf-8")
    assert "bayesdyn demo" in (ROOT / ".ci" / "wheel").read_text("utf-8")


def test_commands_name_scripts_that_exist():
    scripts = [
        (page.name, word)
        for page, (program, *words) in COMMANDS
        for word in words
        if program in ("python", "pytest", "bash") and (word.endswith(".py") or "/" in word)
    ]
    assert scripts
    assert not [(page, script) for page, script in scripts if not (ROOT / script.split("::")[0]).exists()]


def test_commands_and_their_page_name_flags_that_exist():
    known = typer.main.get_command(cli._app).commands
    flags = {name: {f for p in c.params for f in (*p.opts, *p.secondary_opts)} for name, c in known.items()}
    for page, (program, *words) in COMMANDS:
        if program == "bayesdyn" and not words[0].startswith("-"):
            assert set(re.findall(r"--[\w-]+", " ".join(words))) <= flags[words[0]], (page.name, words)
    documented = set(re.findall(r"--[a-z][\w-]*", (ROOT / "docs" / "command-line.md").read_text("utf-8")))
    offered = {flag for names in flags.values() for flag in names if flag[:2] == "--"}
    assert documented == (offered | {"--import"}) - {"--microdata"}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run(path, tmp_path):
    NotebookClient(nbformat.read(path, 4), timeout=900, resources={"metadata": {"path": tmp_path}}).execute()


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_show_a_picture(path):
    outputs = [output for cell in nbformat.read(path, 4).cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_links_lead_somewhere():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http|#)([^)#\s]+)", page.read_text("utf-8"))
    ]
    assert links
    assert not [(page.name, link) for page, link in links if not (page.parent / link).exists()]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdyn.ModelWarning")
def test_the_examples_in_docstrings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [file for file in (ROOT / "bayesdyn").rglob("*.py") if ">>> " in file.read_text("utf-8")]
    modules = [".".join(file.relative_to(ROOT).with_suffix("").parts) for file in files]
    results = {name: doctest.testmod(import_module(name), extraglobs={"bd": bd}) for name in modules}
    assert sum(result.attempted for result in results.values()) > 40
    assert not [name for name, result in results.items() if result.failed]
