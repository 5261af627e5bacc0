"""Every snippet in the README and the docs is run, and every link leads somewhere."""

import re
import runpy
import shlex
import shutil

import pytest
from commands import COMMAND, ROOT, launch

from fracdolfinx.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.S | re.M)


def pages_with(*languages):
    return [page for page in PAGES if any(language in languages for language, _ in blocks(page))]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    for folder in ("meshes", "demos"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", pages_with("python", "toml"), ids=lambda page: page.name)
def test_python_and_case_files_run(page, checkout):
    namespace = {}
    for i, (language, text) in enumerate(blocks(page)):
        path = checkout / f"snippet{i}.{language}"
        path.write_text(text, encoding="utf-8")
        if language == "python":
            namespace = runpy.run_path(str(path), namespace, "__main__")
        elif language == "toml":
            assert main(["run", str(path), "--quiet", "--set", "output.plots=false"]) == 0


@pytest.mark.launches
@pytest.mark.parametrize("page", pages_with("console"), ids=lambda page: page.name)
def test_commands_run(page, checkout):
    """`case.toml` is the page's last case file. Blocks marked `sh` install, and are not run."""
    ran = 0
    for language, text in blocks(page):
        if language == "toml":
            (checkout / "case.toml").write_text(text, encoding="utf-8")
        for line in re.findall(r"^\$ (.*)", text, re.M) if language == "console" else ():
            words, ranks = shlex.split(line, comments=True), 1
            if words[0] == "mpirun":
                ranks, words = int(words[2]), words[3:]
            launch(*{"fracdolfinx": COMMAND, "python": ()}[words[0]], *words[1:], ranks=ranks)
            ran += 1
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(
        r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")
    ):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
