"""The manual against the product: its links, the files and commands that it names, and its examples."""

import argparse
import re
import shlex
from pathlib import Path
from unittest import mock

import pytest

from dcu.cli.main import main
from dcu.config import settings
from dcu.meters.families import Families

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"(?ms)^```(\w*)\n(.*?)^```")


def blocks(page, *languages):
    return [text for language, text in BLOCK.findall(PAGES[page]) if language in languages]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.+)", BLOCK.sub("", PAGES[page]))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    for target in re.findall(r"\]\(([^)\s]+)\)", BLOCK.sub("", PAGES[page])):
        if "://" not in target:
            name, _, anchor = target.partition("#")
            yield (page.parent / name).resolve() if name else page, anchor


@pytest.fixture(scope="module")
def parser():
    """That of all commands."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as shown:
        main([])
    return shown.call_args.args[0]


def verbs(parser):
    return next((action.choices for action in parser._actions if isinstance(action.choices, dict)), {})


def options(parser):
    """Each with all its spellings."""
    yield from (action.option_strings for action in parser._actions if action.option_strings)
    for verb in verbs(parser).values():
        yield from options(verb)


def test_every_link_leads_to_a_file_and_a_heading():
    broken = [
        f"{page.name}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]

    assert broken == []


def test_the_readme_leads_to_every_page():
    assert set(PAGES) - {target for target, _ in links(ROOT / "README.md")} == {ROOT / "README.md"}


def test_the_source_files_that_it_names_exist():
    named = set(re.findall(r"`((?:dcu|plc|webui|tests|packaging)/[\w/.]+)`", "".join(PAGES.values())))

    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_every_command_line_is_understood(parser):
    shown = "".join(text for page in PAGES for text in blocks(page, "sh", "console"))
    lines = re.findall(r"(?m)^(?:\$ |sudo )?dcu (.+)", shown)

    assert len(lines) > 40
    for line in lines:
        assert "run" in parser.parse_args(shlex.split(line, comments=True)), line


def test_every_command_and_option_is_in_the_manual(parser):
    manual, man_page = "".join(PAGES.values()), (ROOT / "packaging/dcu.1").read_text().replace("\\-", "-")
    named = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", manual))

    assert [name for name in verbs(parser) if f"`dcu {name}" not in PAGES[ROOT / "docs/commands.md"]] == []
    assert [name for name in verbs(parser) if not re.search(rf"(?m)^\.B[IR]? .*\b{name}\b", man_page)] == []
    assert [spellings for spellings in options(parser) if named.isdisjoint(spellings)] == []


def test_every_example_of_a_configuration_loads(tmp_path):
    others = {"families.md", "broadcasts.md"}
    examples = [text for page in PAGES if page.name not in others for text in blocks(page, "toml")]

    assert len(examples) > 5
    for text in examples:
        (tmp_path / "dcu.toml").write_text(text if "state_dir" in text else f'state_dir = "state"\n{text}')
        settings.load(tmp_path / "dcu.toml")


def test_the_example_of_a_family_loads(tmp_path):
    (tmp_path / "dcu.toml").write_text('state_dir = "state"\nmeters.families_dir = "own"')
    (tmp_path / "own").mkdir()
    (tmp_path / "own/acme.toml").write_text("\n".join(blocks(ROOT / "docs/families.md", "toml")))

    families = Families(settings.load(tmp_path / "dcu.toml"))

    assert families.of(b"ACM12345678", None) is families.by_name["acme"]
