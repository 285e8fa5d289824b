"""One spelling for each name: `β` is `beta`, and `μ₁` is `mu1`."""

import re
import unicodedata

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"

_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma sigma tau upsilon phi chi psi omega"
)
_GREEK = {ord("α") + i: name for i, name in enumerate(_LETTERS.split())}
_GREEK |= {code - 32: name.capitalize() for code, name in _GREEK.items()}
_GREEK |= {ord("∆"): "Delta", ord("ɛ"): "epsilon", ord("ɣ"): "gamma", ord("ɑ"): "alpha"}


def canonical(name: str) -> str:
    if name.isascii():
        return name
    # A superscript digit is a power, so `S²` must not become the name `S2`.
    return re.sub(
        f"[^{SUPERSCRIPTS}]+",
        lambda part: unicodedata.normalize("NFKC", part[0]).translate(_GREEK),
        name,
    )
