"""One cell of a text table: a real or complex number, as people and programs write them."""

import re

MISSING = {"", "na", "n/a", "null", "none", "-", "?"}
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
SPELLINGS = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})
_UNSIGNED = r"(?:(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|inf(?:inity)?|nan)"
NUMBER = re.compile(
    rf"(?P<real>[+-]?{_UNSIGNED}(?=$|[+-]))?(?:(?P<sign>[+-]{{0,2}})(?P<imag>{_UNSIGNED})?\*?(?:im|i|j))?",
    re.ASCII,
)
SPACED_SIGN = re.compile(r"\s*([+-])\s*")
# "1 + 2i", and "1 +2i" or "1+ 2i", where blanks also separate the cells.
SPACED_COMPLEX = re.compile(
    r"(?<=[\d.])(?: +([+-]) +|([+-]) +)(?=[\d.,]+(?:[eE][+-]?\d+)?\*?(?:im|[ij])\b)"
)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING or (cell[0] == "#" and bool(SPREADSHEET_ERROR.fullmatch(cell)))


def number(cell: str) -> complex | None:
    """Parse a cell whose decimal mark is ".". Return a float if real, and None if not a number."""
    text = cell.strip().lower()
    if text.isascii() and "_" not in text:
        try:
            return float(text)
        except ValueError:
            pass
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1].strip()
        if not text.endswith(("i", "j", "im")):
            return None  # a spreadsheet means a negative number by this, and NumPy a positive one
    match = NUMBER.fullmatch(SPACED_SIGN.sub(r"\1", text))
    if not text or not match or text in ("i", "j", "im"):
        return None
    real = float((match["real"] or "0").replace("d", "e"))
    if match["sign"] is None:
        return real
    imaginary = float((match["imag"] or "1").replace("d", "e"))
    return complex(real, -imaginary if match["sign"].count("-") == 1 else imaginary)


def split_on_blanks(line: str) -> list[str]:
    joined = SPACED_COMPLEX.sub(lambda match: match[1] or match[2], line)
    return [cell.strip("\"'") for cell in joined.split()]
