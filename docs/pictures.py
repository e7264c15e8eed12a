"""Makes the tutorial's pictures, in English and in Japanese. It needs chromium and the extra `test`.

    python docs/pictures.py [FOLDER]

The tutorial's commands run in FOLDER, by default a temporary one. A result that is already there is only redrawn.
"""

import io
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import Page, sync_playwright

DOCS = Path(__file__).resolve().parent
TUTORIALS = {"en": DOCS / "tutorial.md", "ja": DOCS / "tutorial.ja.md"}
WIDTH = 820


def commands(tutorial: Path) -> list[list[str]]:
    """The arguments of each `epigrad` command in the fenced blocks. The indented blocks need the reader's own files."""
    blocks = re.findall(r"^```sh\n(.*?)^```", tutorial.read_text(encoding="utf-8"), flags=re.DOTALL | re.MULTILINE)
    lines = "".join(blocks).replace("\\\n", " ").splitlines()
    return [shlex.split(line)[1:] for line in lines if line.startswith("epigrad ")]


def epigrad(arguments: list[str], folder: Path) -> None:
    subprocess.run([sys.executable, "-m", "epigrad", *arguments], cwd=folder, check=True, stdout=subprocess.DEVNULL)


def photograph(page: Page, report: Path, picture: Path) -> None:
    """The page from its top to the end of its opening, in 256 colours so that the file is small."""
    page.goto(report.as_uri())
    bottom = page.locator("section.opening").first.evaluate("each => each.getBoundingClientRect().bottom")
    shot = page.screenshot(full_page=True, clip={"x": 0, "y": 0, "width": WIDTH, "height": bottom + 8})
    Image.open(io.BytesIO(shot)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(picture, optimize=True)


def main(folder: Path) -> None:
    shutil.copytree(DOCS.parent / "data", folder / "data", dirs_exist_ok=True)
    for arguments in commands(TUTORIALS["en"]):
        if "--out" in arguments and not (folder / arguments[arguments.index("--out") + 1]).exists():
            epigrad(arguments, folder)
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium") or shutil.which("chromium-browser"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 600}, device_scale_factor=1.25)
        for lang, tutorial in TUTORIALS.items():
            # Each picture is named for the folder of its result.
            for name in re.findall(rf"\(images/([\w-]+)\.{lang}\.png\)", tutorial.read_text(encoding="utf-8")):
                epigrad(["report", name, "--lang", lang], folder)
                photograph(page, folder / name / "report.html", DOCS / "images" / f"{name}.{lang}.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if len(sys.argv) > 1 else scratch).resolve())
