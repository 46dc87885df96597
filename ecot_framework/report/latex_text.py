"""Any text as LaTeX that is pure ASCII and needs no package."""

import re
import unicodedata

from ecot_framework.report.tables import printable

# The ASCII characters that mean something else to LaTeX.
_ESCAPES = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_MATHS = {
    "≤": "le", "≥": "ge", "≠": "ne", "≈": "approx", "±": "pm", "\u00d7": "times", "·": "cdot", "→": "to", "∞": "infty",
    "√": "surd", "∈": "in", "∑": "Sigma", "\u2113": "ell",
}  # fmt: skip
# The other characters that have a command of their own.
_SIGNS = {
    **{sign: f"$\\{name}$" for sign, name in _MATHS.items()},
    **{sign: f"\\{name}{{}}" for sign, name in zip("ßøØæÆłŁ", ("ss", "o", "O", "ae", "AE", "l", "L"), strict=True)},
    **{sign: f"$^{digit}$" for digit, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: f"$_{digit}$" for digit, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "\u2212": "$-$", "\u2044": "/", "\u2013": "--", "—": "---", "°": r"$^\circ$", "\u2019": "'", "“": "``", "”": "''",
}  # fmt: skip
# The Greek letters that have a command. The rest look like Latin letters.
_GREEK = {
    "SMALL": "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon phi "
    "chi psi omega",
    "CAPITAL": "gamma delta theta lambda xi pi sigma upsilon phi psi omega",
}
# Unicode's combining accents, with LaTeX's command for each.
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def _greek_letter(character: str) -> str | None:
    match = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if not match:
        return None
    case, letter = match[1], match[2].lower().replace("lamda", "lambda")
    if letter not in _GREEK[case].split():
        return None
    command = letter.title() if case == "CAPITAL" else letter
    return f"$\\{command}$"


def _accented_letter(character: str) -> str | None:
    base, *accents = list(unicodedata.normalize("NFKD", character))
    if base.isascii() and base.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return f"\\{_ACCENTS[accents[0]]}{{{base}}}"
    return None


def _escaped_character(character: str) -> str:
    if character.isascii():
        return _ESCAPES.get(character, character)
    command = _SIGNS.get(character) or _greek_letter(character) or _accented_letter(character)
    if command:
        return command
    # A ligature or a fraction, for example, can be written as several plainer characters.
    plainer = unicodedata.normalize("NFKC", character)
    if plainer != character:
        return "".join(map(_escaped_character, plainer))
    return f"{{[}}U+{ord(character):04X}{{]}}"


def escaped(text: object) -> str:
    """Return LaTeX that prints the text. A character that LaTeX has no sign for is shown by its Unicode number."""
    composed = unicodedata.normalize("NFC", printable(text))
    return "".join(map(_escaped_character, composed))
