"""Run the README and the tutorials, and keep their pictures: python docs/pictures.py [NAME...]

The tutorial on systemic risk needs its workbook in the working folder.
"""

import re
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

from jaxcop.cli.examples import tour

TUTORIALS = Path(__file__).parent.resolve() / "tutorials"
PAGES = {page.stem: page for page in [*TUTORIALS.glob("*.md"), TUTORIALS.parents[1] / "README.md"]}
BOOKS = list(Path.cwd().glob("*.xlsx"))

for name in sys.argv[1:] or PAGES:
    text = PAGES[name].read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for book in BOOKS:
            shutil.copy(book, folder)
        if name == "README":
            tour(Path("tour"))
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, TUTORIALS)
