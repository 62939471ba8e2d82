"""Run the tutorials, and keep the pictures that they save: python docs/pictures.py [NAME...]

The tutorial on systemic risk needs its workbook in the working folder.
"""

import re
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

TUTORIALS = Path(__file__).parent.resolve() / "tutorials"
BOOKS = list(Path.cwd().glob("*.xlsx"))

for name in sys.argv[1:] or [page.stem for page in TUTORIALS.glob("*.md")]:
    text = (TUTORIALS / f"{name}.md").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for book in BOOKS:
            shutil.copy(book, folder)
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, TUTORIALS)
