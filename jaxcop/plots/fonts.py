"""Fonts for names in scripts that Matplotlib's own font lacks, such as Chinese or Korean."""

from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.text import Text


@cache
def _has(file: str, character: str) -> bool:
    try:
        return bool(font_manager.get_font(file).get_char_index(ord(character)))
    except (OSError, RuntimeError):  # it was removed, or is not a font that FreeType can scale
        return False


@cache
def _installed() -> list[font_manager.FontEntry]:
    """The upright fonts, plain ones first. Matplotlib's own list misses any that are newer."""
    known = font_manager.fontManager
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in known.ttflist}:
        with suppress(OSError, RuntimeError):
            known.addfont(file)
    # A last-resort font has a placeholder for every character.
    real = (f for f in known.ttflist if f.style == "normal" and "Resort" not in f.name)
    return sorted(real, key=lambda f: (f.weight != 400, "Sans" not in f.name, len(f.name), f.name))


@cache
def _family_with(character: str) -> str | None:
    return next((font.name for font in _installed() if _has(font.fname, character)), None)


def _lacking(text: Text) -> list[str]:
    """The characters that the text's first font does not have."""
    words = text.get_text()
    if words.isascii():
        return []
    first = font_manager.findfont(text.get_fontproperties())
    return [one for one in dict.fromkeys(words) if one.isprintable() and not _has(first, one)]


def can_draw(figure: Figure) -> bool:
    """Whether this machine has a font for every character in the figure."""
    return all(_family_with(one) for text in figure.findobj(Text) for one in _lacking(text))


class AnyScript(Figure):
    """A figure whose texts fall back on whichever installed fonts have their characters."""

    def draw(self, renderer: RendererBase) -> None:
        """Settle the fonts first, since the layout depends on them."""
        for text in self.findobj(Text):
            if more := list(filter(None, map(_family_with, _lacking(text)))):
                text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *more])))
        super().draw(renderer)
