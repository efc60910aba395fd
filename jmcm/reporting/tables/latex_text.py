"""Text for plain pdflatex: how to write it so that it stays text, and how wide it will be."""

import re
import unicodedata

MINUS = "\N{MINUS SIGN}"
_NEGATIVE = re.compile(r"(?<![^\s(\[=,<>])-(?=\.?\d|inf\b)")
_EXPONENT = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?e)-(?=\d+\b)")
_TOKEN = re.compile(rf"{MINUS}\d+(?:\.\d+)?|.[\u0300-\u036f]*")

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_SYMBOLS = (
    "Γ Gamma Δ Delta Θ Theta Λ Lambda Ξ Xi Π Pi Σ Sigma Υ Upsilon Φ Phi Ψ Psi Ω Omega "
    "µ mu ϕ phi ϵ epsilon ϑ vartheta × times → rightarrow ← leftarrow ↔ leftrightarrow "
    "± pm ≤ leq ≥ geq ≠ neq ≈ approx ∞ infty · cdot √ surd ∂ partial ℓ ell ⊗ otimes ∆ Delta"
)
_MATH = (
    {
        chr(ord("α") + place): name if name == "o" else "\\" + name
        for place, name in enumerate(_GREEK.split())
    }
    | {char: "\\" + name for char, name in re.findall(r"(\S) (\w+)", _SYMBOLS)}
    | {
        greek: rf"\mathrm{{{latin}}}"
        for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)
    }
    | {MINUS: "-", "<": "<", ">": ">", "|": "|", "°": r"^\circ", "′": "'"}
)
_TEXT = (
    {char: "\\" + char for char in "#$%&_{}"}
    | {char: f"{{{char}}}" for char in "[]*`"}  # which could attach to what precedes
    | {
        char: f"\\text{name}{{}}"
        for char, name in {
            "\\": "backslash",
            "~": "asciitilde",
            "^": "asciicircum",
            "<": "less",
            ">": "greater",
            "|": "bar",
        }.items()
    }
    | {'"': r"\texttt{\char34}"}
    # LaTeX's default font encoding lacks these.
    | {char: rf"{{\fontencoding{{T1}}\selectfont {char}}}" for char in "ðÐþÞđĐŋŊ«»„‚"}
)
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0331",
        "`'^~=u.\"rHvdccb",
        strict=True,
    )
)
# A text accent sits only on one plain letter, and these on anything.
_MATH_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308",
        ["grave", "acute", "hat", "tilde", "bar", "breve", "dot", "ddot"],
        strict=True,
    )
)
_OGONEK = "\u0328"
# LaTeX has no accents for Vietnamese's hook and horn, so they are drawn as raised commas.
_RAISED_COMMAS = "\u0309\u031b"

# Upper limits of the widths of Computer Modern's characters, in ems.
_WIDTHS = {
    char: width
    for width, chars in {
        0.28: "il.,:;'![]|",
        0.34: " fj-",
        0.40: "rst()I_",
        0.45: "cez²³",
        0.50: "0123456789ago*/",
        0.56: "bdhknpquvxyJS",
        0.79: f"wABCDEFGHKLNOPQRTUVXYZ+=<>&×{MINUS}",
        0.84: "m%#",
    }.items()
    for char in chars
}
_WIDEST = 1.03


def with_minus_signs(text: str) -> str:
    """Give negative numbers a minus sign, and leave every other hyphen."""
    return _EXPONENT.sub(rf"\1{MINUS}", _NEGATIVE.sub(MINUS, text))


def to_latex(text: str, room: float = float("inf")) -> str:
    """Escape text. A word that is wider than `room` ems may break across lines."""
    words = with_minus_signs(unicodedata.normalize("NFC", text)).split()
    return " ".join(
        r"\allowbreak{}".join(map(_escape, _pieces(word, room))) for word in words
    )


def text_width(text: str) -> float:
    """Estimate the width of a line, in ems."""
    return sum(
        _WIDTHS.get(char, _WIDEST)
        for char in unicodedata.normalize("NFD", with_minus_signs(text))
        if not unicodedata.combining(char)
    )


def _pieces(word: str, room: float) -> list[str]:
    """Cut a word that is too wide after its punctuation, or failing that anywhere."""
    if text_width(word) <= room:
        return [word]
    return [
        piece
        for part in re.split(r"(?<=[:_,/(\[=])", word)
        for piece in ([part] if text_width(part) <= room else _TOKEN.findall(part))
    ]


def _escape(word: str) -> str:
    if word == "~":  # as in a formula
        return r"$\sim$"
    escaped = "".join(map(_token, _TOKEN.findall(word)))
    return re.sub("-(?=-)", "-{}", escaped)  # two hyphens would become a dash


def _token(token: str) -> str:
    """Write a negative number, or one character with its accents."""
    if token[0] == MINUS:
        return f"$-{token[1:]}$"
    base, *marks = list(unicodedata.normalize("NFD", token))
    if token in _TEXT:
        return _TEXT[token]
    if token in _MATH:
        return f"${_MATH[token]}$"
    if marks and base.isalpha():
        return _accented(base, marks)
    if unicodedata.category(base).startswith("C"):
        return ""
    plain = unicodedata.normalize("NFKC", base)
    for kind, mark in (("<super>", "^"), ("<sub>", "_")):
        if unicodedata.decomposition(base).startswith(kind):
            return f"${mark}{{{_MATH.get(plain, plain)}}}$"
    return token if base not in _TEXT else _TEXT[base] + "".join(marks)


def _accented(base: str, marks: list[str]) -> str:
    is_dotless = base in "ij" and unicodedata.combining(marks[0]) == 230  # a mark above
    letter = "\\" + base if is_dotless else _token(base)
    for place, mark in enumerate(marks):
        if mark in _MATH_ACCENTS and (place or base in _MATH):
            letter = rf"$\{_MATH_ACCENTS[mark]}{{\mbox{{{letter}}}}}$"
        elif mark in _ACCENTS:
            letter = f"\\{_ACCENTS[mark]}{{{letter}}}"
        elif mark == _OGONEK:
            letter = rf"{{\fontencoding{{T1}}\selectfont\k{{{letter}}}}}"
        elif mark in _RAISED_COMMAS:
            letter = rf"{letter}\kern-0.15em'"
        else:
            letter += mark
    return letter
