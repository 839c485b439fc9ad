"""Users' text, made to stay text in each format."""

import html
import re
from typing import Any

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    # At the start of a row, these would be read as arguments of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "±": r"$\pm$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "∞": r"$\infty$",
    "…": r"\dots{}",
    "†": r"\dag{}",
}
_ASCII = str.maketrans({"±": "+-", "≤": "<=", "≥": ">=", "∞": "inf", "…": "...", "†": "+"})


def plain(text: str) -> str:
    """One line, with control characters spelt out."""
    if text.isprintable():
        return text
    line = re.sub(r"[ \t]*[\r\n\t]\s*", " ", text)
    return "".join(character if character.isprintable() else spelt(character) for character in line)


def spelt(character: str) -> str:
    return ascii(character)[1:-1]


def shorten(text: str, most: int) -> str:
    """Cut in the middle, since names that share a start differ at the end."""
    return text if len(text) <= most else f"{text[: most // 2]}…{text[most // 2 + 1 - most :]}"


def for_terminal(text: str, encoding: str) -> str:
    line = plain(text)
    if encoding.startswith("utf"):
        return line
    return line.translate(_ASCII).encode(encoding, "backslashreplace").decode(encoding)


def for_html(text: str) -> str:
    """For the content of an element, and for plotly's labels, which know no other entities."""
    return html.escape(plain(text), quote=False)


def for_markdown(text: str) -> str:
    # An underscore inside a word is no markup; "://" and "www." would start a link.
    markup = r"[\\`*\[\]<>|~&$#@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\."
    return re.sub(markup, r"\\\g<0>", plain(text))


def for_latex(text: str) -> str:
    """Compiles under pdflatex, which stops at most characters beyond Latin-1's accented letters."""
    escaped = "".join(
        _LATEX.get(each) or (each if re.match("[ -~À-ÏÑ-Ýß-ïñ-ý]", each) else f"U+{ord(each):04X}")
        for each in plain(text)
    )
    return re.sub(r"(?<![\w-])-(?=[\d$])", "$-$", escaped).replace("--", "-{}-")


def for_csv(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers stay numbers."""
    if not isinstance(value, str):
        return value
    line = plain(value)
    return f"'{line}" if line.lstrip().startswith(("=", "+", "-", "@")) else line
