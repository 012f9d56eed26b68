"""Every example in the manual, and its links and generated tables."""

import importlib.util
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from streamdask.cli import app, main

from support import ROOT, SHARED, shared_file

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These need a bucket, a scheduler or minutes. Their own tests run them, and here only their flags are checked.
RUN_ELSEWHERE = (
    "s3://",
    "--scheduler",
    "calibrate ",
    "validate ",
    "compare ",
    "--out gaia",
    "--catalogue gaia",
    "--ids",
)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.S | re.M)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [line.removeprefix(".venv/bin/") for line in lines if re.match(r"(\.venv/bin/)?streamdask ", line)]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path, m68):
    _ = m68.torus
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda page: page.name)
def test_command_examples_run(page, tmp_path, monkeypatch, capsys):
    data = shared_file("data")
    (tmp_path / "shared").symlink_to(SHARED)
    folder = tmp_path / "work"
    folder.mkdir()
    for file in data.glob("[cmn]*/*"):
        (folder / file.name).symlink_to(file)
    monkeypatch.chdir(folder)
    for line in commands(page):
        command, _, target = line.partition(" > ")
        words = shlex.split(command, comments=True)[1:]
        if any(sign in line for sign in RUN_ELSEWHERE):
            typer.main.get_command(app).commands[words[0]].make_context(words[0], words[1:])
            continue
        assert words[0] != "query" or "--out" not in words, "this example would reach the archive"
        small = ["--realisations", "10"] if words[0] in ("run", "grid") else []
        status, (output, errors) = main(words + small), capsys.readouterr()
        assert status == 0, (line, errors)
        if target:
            Path(target.split()[0]).write_text(output, encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_table_of_settings_is_current():
    specification = importlib.util.spec_from_file_location("write_settings", ROOT / "scripts" / "write_settings.py")
    script = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(script)
    assert script.PAGE.read_text(encoding="utf-8") == script.current_page(), "run scripts/write_settings.py"


def test_the_embedded_isochrones_are_current():
    table = shared_file("data/isochrones/parsec_gaia_old_derived.csv")
    derived = subprocess.check_output([sys.executable, ROOT / "scripts" / "fit_isochrones.py", table], text=True)
    assert derived == (ROOT / "streamdask" / "survey" / "isochrones.toml").read_text()
