"""What a user says of a solvent, checked: its permittivities, and the radii of the cavity's spheres."""

import difflib
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._support.arrays import Floats

BOHR = 0.52917721092  # In ångström.
_SCALE_OF_RADII, _UNKNOWN_RADIUS = 1.2, 2.0
_SMALLEST_RADIUS, _LARGEST_RADIUS = 0.5, 6.0  # In ångström.

# The static permittivity and the refractive index, from the Minnesota Solvent Descriptor Database as PySCF has it.
SOLVENTS = {
    "1,2-dichloroethane": (10.125, 1.4448),
    "1,4-dioxane": (2.2099, 1.4224),
    "1-butanol": (17.332, 1.3993),
    "1-octanol": (9.8629, 1.4295),
    "2-propanol": (19.264, 1.3776),
    "acetic acid": (6.2528, 1.372),
    "acetone": (20.493, 1.3588),
    "acetonitrile": (35.688, 1.3442),
    "benzene": (2.2706, 1.5011),
    "carbon disulfide": (2.6105, 1.6319),
    "carbon tetrachloride": (2.228, 1.4601),
    "chlorobenzene": (5.6968, 1.5241),
    "chloroform": (4.7113, 1.4459),
    "cyclohexane": (2.0165, 1.4266),
    "dichloromethane": (8.93, 1.4242),
    "diethyl ether": (4.24, 1.3526),
    "dimethyl sulfoxide": (46.826, 1.4783),
    "dimethylacetamide": (37.781, 1.438),
    "dimethylformamide": (37.219, 1.4305),
    "ethanol": (24.852, 1.3611),
    "ethyl acetate": (5.9867, 1.3723),
    "heptane": (1.9113, 1.3878),
    "hexane": (1.8819, 1.3749),
    "methanol": (32.613, 1.3288),
    "nitromethane": (36.562, 1.3817),
    "pentane": (1.8371, 1.3575),
    "pyridine": (12.978, 1.5095),
    "tetrahydrofuran": (7.4257, 1.405),
    "toluene": (2.3741, 1.4961),
    "trifluoroethanol": (26.726, 1.2907),
    "water": (78.3553, 1.3328),
}
_SHORT_NAMES = {
    "butanol": "1-butanol",
    "ccl4": "carbon tetrachloride",
    "ch2cl2": "dichloromethane",
    "chcl3": "chloroform",
    "dce": "1,2-dichloroethane",
    "dcm": "dichloromethane",
    "dichloroethane": "1,2-dichloroethane",
    "dioxane": "1,4-dioxane",
    "dmf": "dimethylformamide",
    "dmso": "dimethyl sulfoxide",
    "ether": "diethyl ether",
    "etoh": "ethanol",
    "h2o": "water",
    "isopropanol": "2-propanol",
    "mecn": "acetonitrile",
    "meoh": "methanol",
    "octanol": "1-octanol",
    "thf": "tetrahydrofuran",
}
# Van der Waals radii in ångström, as PySCF's PCM takes them: Bondi's, and Mantina's for the other main-group elements.
_RADII_OF_ELEMENTS = """
    H 1.10  He 1.40  Li 1.82  Be 1.53  B 1.92  C 1.70  N 1.55  O 1.52  F 1.47  Ne 1.54  Na 2.27  Mg 1.73  Al 1.84
    Si 2.10  P 1.80  S 1.80  Cl 1.75  Ar 1.88  K 2.75  Ca 2.31  Ni 1.63  Cu 1.40  Zn 1.39  Ga 1.87  Ge 2.11  As 1.85
    Se 1.90  Br 1.85  Kr 2.02  Rb 3.03  Sr 2.49  Pd 1.63  Ag 1.72  Cd 1.58  In 1.93  Sn 2.17  Sb 2.06  Te 2.06  I 1.98
    Xe 2.16  Cs 3.43  Ba 2.49  Pt 1.75  Au 1.66  Hg 1.55  Tl 1.96  Pb 2.02  Bi 2.07  Po 1.97  At 2.02  Rn 2.20  Fr 3.48
    Ra 2.83  U 1.86
"""


class Solvent(NamedTuple):
    """`optical` is the permittivity for a sudden change, if it is known. `radii` are the user's own, in ångström."""

    name: str
    permittivity: float
    optical: float | None
    radii: Mapping[str, float]

    def radii_of(self, symbols: Sequence[str], labels: Sequence[str]) -> Floats:
        """The radius of each atom's sphere, in bohr. One that is given for a label wins over its element's."""
        usual = radii_from(_RADII_OF_ELEMENTS)
        radii = []
        for symbol, label in zip(symbols, labels, strict=True):
            by_default = _SCALE_OF_RADII * usual.get(symbol.upper(), _UNKNOWN_RADIUS)
            radii.append(self.radii.get(label.upper(), self.radii.get(symbol.upper(), by_default)))
        return np.array(radii) / BOHR


def solvent_from(text: str, optical: str, radii: Mapping[str, float]) -> Solvent:
    """From a name or a permittivity, and an optical permittivity that may be empty."""
    try:
        name, static, of_table = "", float(text), None
    except ValueError:
        name = _known_name(text)
        static, refractive_index = SOLVENTS[name]
        of_table = refractive_index**2
    static = _permittivity("The solvent's permittivity", static)
    return Solvent(name, static, _permittivity("The optical permittivity", optical) if optical else of_table, radii)


def radii_from(text: str) -> dict[str, float]:
    """From elements or labels and radii in turn. Any punctuation may stand between them, as in a printed dictionary."""
    words = re.findall(r"[\w.+-]+", text.upper())
    if len(words) % 2:
        raise ValueError(f"The solvent's radii must be pairs of an element and a radius in ångström, not {text!r}.")
    radii = {name: _number(radius) for name, radius in zip(words[::2], words[1::2], strict=True)}
    for name, radius in radii.items():
        if not _SMALLEST_RADIUS <= radius <= _LARGEST_RADIUS:
            raise ValueError(
                f"The radius of {name.title()} must lie between {_SMALLEST_RADIUS} and {_LARGEST_RADIUS} ångström. "
                "Give pairs of an element and a radius."
            )
    return radii


def _known_name(text: str) -> str:
    """Letter case, spaces and punctuation do not matter."""
    known = {_bare(name): name for name in SOLVENTS} | _SHORT_NAMES
    if _bare(text) in known:
        return known[_bare(text)]
    nearest = dict.fromkeys(known[name] for name in difflib.get_close_matches(_bare(text), known, cutoff=0.0))
    raise ValueError(
        f"The solvent {text!r} is unknown. The nearest are: {'; '.join(nearest)}. Or give its permittivity."
    )


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _permittivity(what: str, value: str | float) -> float:
    if not _number(value) >= 1.0:
        raise ValueError(f"{what} must be a number of at least 1, which is the vacuum's, not {value!r}.")
    return _number(value)


def _number(value: str | float) -> float:
    try:
        return float(value)
    except ValueError:
        return math.nan
