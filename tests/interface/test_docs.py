"""Every example in the manual, and its links and generated tables."""

import itertools
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import matplotlib.pyplot as plt
import pytest
import typer
from public_lists import COPIES, GITHUB, redirected, remote_addresses, serving_public_lists

from streamdask.cli import app, main

from support import ROOT, shared_file

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOK_FILES = [ROOT / "notebooks" / "README.md", *sorted((ROOT / "notebooks").glob("*.ipynb"))]
# These need a bucket, a scheduler or minutes. Their own tests run them, and here only their flags are checked.
RUN_ELSEWHERE = (
    "s3://",
    "--scheduler",
    "calibrate ",
    "census ",
    "validate ",
    "compare ",
    "--out gaia",
    "--catalogue gaia",
    "--ids",
    "--from-archive",
)
INPUT_FLAGS = ("--members", "--catalogue", "--clusters", "--metallicities")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.S | re.M)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line.removeprefix(".venv/bin/") for line in lines if re.match(r"(\.venv/bin/)?streamdask ", line)]


def link_downloaded_files(words):
    """Put in the working folder each published file that a command expects its user to have downloaded."""
    for flag, word in itertools.pairwise(words):
        if flag in INPUT_FLAGS and "://" not in word and not Path(word).exists():
            copy = next(shared_file("data").glob(f"*/{word}"), None)
            assert copy, f"no earlier example makes {word}, and it is not among the test data"
            Path(word).symlink_to(copy)


@pytest.fixture(scope="module")
def list_server():
    with serving_public_lists() as address:
        yield address


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, monkeypatch, list_server):
    monkeypatch.chdir(tmp_path)
    example = redirected("\n".join(blocks(page, "python")), list_server)
    assert not remote_addresses(example), "this example would reach another machine"
    (tmp_path / "example.py").write_text(example, encoding="utf-8")
    runpy.run_path("example.py", run_name="__main__")
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_command_examples_run(page, tmp_path, monkeypatch, capsys, list_server, request):
    if page.name != "README.md":  # Its example shows that a real list's figures render.
        request.getfixturevalue("blank_figures")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "*")
    for line in commands(page):
        command, _, target = line.partition(" > ")
        if any(sign in line for sign in RUN_ELSEWHERE):
            name, *arguments = shlex.split(command, comments=True)[1:]
            typer.main.get_command(app).commands[name].make_context(name, arguments)
            continue
        words = shlex.split(redirected(command, list_server), comments=True)[1:]
        assert not remote_addresses(" ".join(words)), "this example would reach another machine"
        link_downloaded_files(words)
        assert words[0] != "query" or "--out" not in words, "this example would reach the archive"
        small = ["--realisations", "10"] if words[0] in ("run", "grid") else []
        small += ["--draws", "8"] if words[0] == "run" and "--fixed-galaxy" not in words else []
        status, (output, errors) = main(words + small), capsys.readouterr()
        assert status == 0, (line, errors)
        if target:
            Path(target.split()[0]).write_text(output, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    """The site's sidebar is made from that list."""
    table = PAGES[0].read_text(encoding="utf-8").partition("\n## The manual\n")[2]
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in table] == []


def test_only_the_page_for_contributors_mentions_the_test_data():
    files = [file for file in PAGES + NOTEBOOK_FILES if re.search(r"\.\./shared|shared/data", file.read_text("utf-8"))]
    assert [file.name for file in files] == ["contributing.md"]


def test_every_lists_address_is_one_whose_copy_we_have():
    """Some examples are only parsed, and a mistyped address in those would go unnoticed."""
    text = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
    addresses = re.findall(rf"{re.escape(GITHUB)}/[^\s)>]+?\.(?:fits|hdf5|txt)", text)
    assert addresses and {unquote(address) for address in addresses} <= COPIES.keys()


def test_the_table_of_settings_is_current():
    script = runpy.run_path(str(ROOT / "scripts" / "write_settings.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["current_page"](), "run scripts/write_settings.py"


def test_the_embedded_isochrones_are_current():
    table = shared_file("data/isochrones/parsec_gaia_old_derived.csv")
    derived = subprocess.check_output([sys.executable, ROOT / "scripts" / "fit_isochrones.py", table], text=True)
    assert derived == (ROOT / "streamdask" / "survey" / "isochrones.toml").read_text()
