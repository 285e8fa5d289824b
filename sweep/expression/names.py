"""One spelling for each name: `β` is `beta`, and `μ₁` is `mu1`."""

import unicodedata

_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma sigma tau upsilon phi chi psi omega"
)
_GREEK = {ord("α") + i: name for i, name in enumerate(_LETTERS.split())}
_GREEK |= {code - 32: name.capitalize() for code, name in _GREEK.items()}


def canonical(name: str) -> str:
    return name if name.isascii() else unicodedata.normalize("NFKC", name).translate(_GREEK)
