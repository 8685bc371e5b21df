"""Run the manual's code, write its output into the pages, and redraw the tutorials' pictures.

python -m docs.tools.refresh [PAGE ...]
"""

import sys
import tempfile
from pathlib import Path

from PIL import Image

from . import snippets


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        outputs = list(snippets.run(page, Path(folder)))
        for picture in snippets.pictures(page):
            (drawn,) = Path(folder).rglob(picture.name)
            # A palette makes the file about a third as large.
            small = Image.open(drawn).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
            small.save(picture, optimize=True)
    for snippet, printed in reversed(outputs):
        output = f"\n```text\n{printed}```\n" if snippet.is_python and printed else printed
        text = text[: snippet.place.start] + output + text[snippet.place.stop :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or snippets.PAGES:
        print(page.relative_to(snippets.ROOT), flush=True)
        refresh(page)
