"""Spell any text so that pdflatex prints it, and estimate how wide it will be.

statsmodels escapes only five characters, which leaves a backslash in a name free to run code.
"""

import math
import re
import string
import unicodedata

_TEXT = {
    **{char: "\\" + char for char in "&%$#_{}"},
    # Braced, because the \\ that ends a table row would take these for its arguments.
    **{char: "{" + char + "}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "ß": r"\ss{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "œ": r"\oe{}",
    "Œ": r"\OE{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "£": r"\pounds{}",
    "€": r"\texteuro{}",
    "…": r"\dots{}",
    "\N{LATIN SMALL LETTER DOTLESS I}": r"\i{}",
    "\N{NO-BREAK SPACE}": "~",
    "\N{EN DASH}": r"\textendash{}",
    "\N{EM DASH}": r"\textemdash{}",
    "\N{LEFT SINGLE QUOTATION MARK}": r"\textquoteleft{}",
    "\N{RIGHT SINGLE QUOTATION MARK}": r"\textquoteright{}",
    "\N{LEFT DOUBLE QUOTATION MARK}": r"\textquotedblleft{}",
    "\N{RIGHT DOUBLE QUOTATION MARK}": r"\textquotedblright{}",
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_MATH = {
    **{
        c: "\\" + n
        for c, n in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split(), strict=True)
    },
    **{char: f"^{digit}" for digit, char in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{char: f"_{digit}" for digit, char in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "±": r"\pm",
    "·": r"\cdot",
    "√": r"\surd",
    "∞": r"\infty",
    "→": r"\rightarrow",
    "°": r"^\circ",
    "\N{MICRO SIGN}": r"\mu",
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": r"\times",
}
_HAT = "\u0302"
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
# Generous widths in Computer Modern, in digits.
_WIDTHS = {
    **dict.fromkeys(string.ascii_lowercase, 1.12),
    **dict.fromkeys(string.digits + "aceogzs/*$", 1.0),
    **dict.fromkeys("frt()_", 0.8),
    **dict.fromkeys(" ijl.,:;'![]|", 0.67),
    **dict.fromkeys("MW…\N{EM DASH}ÆŒ", 2.1),
}
_OTHER_WIDTH = 1.67


def escape(text: str) -> str:
    """Return ASCII source that prints `text`; a character that LaTeX lacks shows as U+XXXX."""
    letters = re.findall(".[\u0300-\u036f]*", unicodedata.normalize("NFC", text))
    source = "".join(map(_spell, letters))
    return re.sub(r"([-,'])(?=\1)", r"\1{}", source)  # else "--" would print as one dash


def width(text: str) -> int:
    """Return roughly the printed width of text, in digits."""
    return math.ceil(sum(9.5 if "U+" in _spell(c) else _WIDTHS.get(c, _OTHER_WIDTH) for c in text))


def breakable(word: str, room: int) -> str:
    """Escape a word, and let it break anywhere if it is wider than `room`."""
    return escape(word) if width(word) <= room else r"\hskip0pt ".join(map(escape, word))


def _spell(letter: str) -> str:
    """Spell one character together with its combining accents."""
    if letter in _TEXT:
        return _TEXT[letter]
    if letter in _MATH:
        return f"${{{_MATH[letter]}}}$"
    if letter.isascii():
        return letter
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base in _MATH and marks == [_HAT]:
        return rf"$\hat{{{_MATH[base]}}}$"
    if base in string.ascii_letters and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return "".join(f"(U+{ord(char):04X})" for char in letter)
