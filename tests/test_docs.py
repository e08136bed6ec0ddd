"""The README and the manual: every snippet runs, and prints what the page shows."""

import re
import runpy
import sys
from pathlib import Path
from types import ModuleType

import pytest
from matplotlib import pyplot

import ecops

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SNIPPET = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\s*^```text\n(?P<shown>.*?)^```$)?", re.DOTALL | re.MULTILINE)
PROGRAM = re.compile(r'^--8<-- "(?P<path>.+?)"\n```\n\n```text\n(?P<shown>.*?)^```$', re.DOTALL | re.MULTILINE)
GALLERY = (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
DECIMAL = re.compile(r"(-?\d+\.\d*(?:e[-+]\d+)?)")


def words_and_numbers(text):
    parts = DECIMAL.split(text)
    # Padding and the length of a table's rules follow the width of its numbers.
    return [re.sub(r"([-=─━])\1+", r"\1", "".join(words.split())) for words in parts[::2]], parts[1::2]


def last_place(number):
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))


def agree(printed, shown):
    """Whether two outputs differ by no more than spacing, and one in the last decimal of each number."""
    (words, numbers), (shown_words, shown_numbers) = words_and_numbers(printed), words_and_numbers(shown)
    return words == shown_words and all(
        abs(float(a) - float(b)) <= 1.01 * min(last_place(a), last_place(b))
        for a, b in zip(numbers, shown_numbers, strict=True)
    )


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python\n" in page.read_text(encoding="utf-8")],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)
def test_the_snippets_of_a_page_run_in_order_and_print_what_it_shows(page, capsys, monkeypatch, tmp_path, request):
    for package in ("numpyro", "pymc") * (page.name == "samplers.md"):
        pytest.importorskip(package)
    pyplot.switch_backend("Agg")
    request.addfinalizer(lambda: pyplot.close("all"))
    monkeypatch.chdir(tmp_path)
    module = ModuleType("snippets")
    monkeypatch.setitem(sys.modules, module.__name__, module)  # so that its classes can be pickled
    text = page.read_text(encoding="utf-8")
    snippets = list(SNIPPET.finditer(text))
    assert len(snippets + PROGRAM.findall(text)) == text.count("```python"), "a snippet is indented, or is not closed"
    for snippet in snippets:
        line = text.count("\n", 0, snippet.start("code"))
        exec(compile("\n" * line + snippet["code"], page, "exec"), vars(module))
        printed = capsys.readouterr().out
        if snippet["shown"] is not None:
            assert agree(printed, snippet["shown"]), f"the snippet at line {line} prints:\n{printed}"


@pytest.mark.parametrize("program", list(PROGRAM.finditer(GALLERY)), ids=lambda program: program["path"])
def test_a_program_of_the_gallery_prints_what_the_page_shows(program, capsys):
    runpy.run_path(str(ROOT / program["path"]), run_name="__main__")
    printed = capsys.readouterr().out
    assert agree(printed, program["shown"]), f"it prints:\n{printed}"


def test_the_gallery_shows_the_output_of_each_program_that_it_includes():
    assert len(PROGRAM.findall(GALLERY)) == GALLERY.count("```python title=") > 0


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("x  1.235 of 20", True),
        ("x 1.234 of 20\n", True),
        ("x 1.236 of 20", False),
        ("x -1.234 of 20", False),
        ("y 1.234 of 20", False),
        ("x 1.234 of 21", False),
        ("x 1.234 of 20 0.5", False),
    ],
)
def test_output_may_differ_in_spacing_and_the_last_decimal_only(printed, expected):
    assert agree(printed, "x 1.234 of 20") is expected


def test_the_reference_has_every_public_name():
    from ecops import operators, testing

    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    listed = {path.rpartition(".")[2] for path in re.findall(r"^::: (\S+)", text, re.MULTILINE)}
    assert {*ecops.__all__, *operators.__all__, *testing.__all__} - listed == {"operators"}


def test_the_section_that_errors_point_to_exists():
    with pytest.raises(ecops.StructureError) as error:
        ecops.Panel.balanced(2, 3).lag().spectrum()
    (title,) = re.findall(r'"(.+)" in the manual', str(error.value))
    assert f"\n## {title}\n" in (ROOT / "docs" / "operators.md").read_text(encoding="utf-8")
