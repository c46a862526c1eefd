"""Which records an earlier version may have got wrong. The faults are those of docs/changes.md."""

import math
import re
from itertools import combinations
from typing import Any

_VERSIONS = ("0.1.0", "0.2.0", "0.3.0", "0.4.0")
_SODIUM = 11  # The lightest element with an ECP in the common bases.
_KRYPTON, _BASES_WITH_ECPS = 36, re.compile("def2|-pp|lanl")
_METALS = (range(21, 30), range(39, 48), range(57, 80), range(89, 112))
_CLOSEST_CORES = 1.2  # In bohr.
_OUR_METHODS = re.compile("lpbevv|rvv10|-fast$")
_PARAMETERS = ("dft_vv10_b", "dft_vv10_c", "nl_dispersion_parameters", "dft_vv10_rho_cutoff", "frac_start")
_OF_THE_KERNEL = ("lpbevvv_kernel", "lpbevvv_beta", "lpbevvv_alpha")
_INTEGRALS_WITH_RIGHT_RESPONSE = ("pk", "direct", "df", "mem_df", "disk_df")


def is_outdated(record: Any) -> bool:
    if record.status != "complete" or record.provenance.version not in _VERSIONS:
        return False
    job, faults = _Job(record), (_wrong_in_0_1, _wrong_until_0_2, _wrong_until_0_3, _wrong_until_0_4)
    return any(is_wrong(job) for is_wrong in faults[_VERSIONS.index(record.provenance.version) :])


class _Job:
    def __init__(self, record: Any) -> None:
        self.molecule, specification = record.molecule, record.specification
        self.is_derivative = getattr(specification, "driver", "energy") in ("gradient", "hessian")
        self.options = _by_name(specification.keywords)
        self.arguments = _by_name(self.options.get("function_kwargs", {}))
        functional = self.arguments.get("dft_functional") or specification.method
        self.functional = str(functional.get("name") if isinstance(functional, dict) else functional).lower()
        self.basis = str(specification.basis).lower()
        self.is_ours = bool(_OUR_METHODS.search(self.functional))

    def text(self, name: str, default: str = "") -> str:
        return str(self.options.get(name, default)).lower()

    def has(self, *names: str) -> bool:
        return any(name in self.options for name in names)

    def switches_on(self, *names: str) -> bool:
        return any(self.text(name) not in ("", "false", "off", "no", "none", "0") for name in names)

    def may_have_a_ghost_with_an_ecp(self) -> bool:
        return bool((self.molecule.atomic_numbers[~self.molecule.real] >= _SODIUM).any())

    def may_have_another_state(self) -> bool:
        """Cheap steps could choose among nearly degenerate occupations, as open shells and d or f metals have them."""
        numbers = self.molecule.atomic_numbers[self.molecule.real]
        return self.molecule.molecular_multiplicity > 1 or any(n in block for n in numbers for block in _METALS)

    def may_have_a_loose_electron(self) -> bool:
        """An anion, or an open shell that may be a Rydberg state."""
        return bool(self.molecule.molecular_charge < 0 or self.molecule.molecular_multiplicity > 1)

    def may_lack_a_fit_of_a_core(self) -> bool:
        """Beyond krypton, Psi4's last resort for a fitting basis is one for ECPs."""
        return bool((self.molecule.atomic_numbers > _KRYPTON).any()) and not _BASES_WITH_ECPS.search(self.basis)

    def has_close_centres(self) -> bool:
        return any(math.dist(*pair) < _CLOSEST_CORES for pair in combinations(self.molecule.geometry, 2))


def _wrong_in_0_1(job: _Job) -> bool:
    """Another kernel as rvv10, the ECPs of ghosts, and lost accuracy at unusual parameters, also a dictionary's."""
    return (
        "rvv10" in job.functional + job.text("lpbevvv_kernel")
        or job.has(*_PARAMETERS)
        or (job.is_ours and isinstance(job.arguments.get("dft_functional"), dict))
        or job.may_have_a_ghost_with_an_ecp()
    )


def _wrong_until_0_2(job: _Job) -> bool:
    if _may_have_lost_a_field(job) or job.has("docc", "socc"):  # These could overrule the charge and multiplicity.
        return True
    if job.is_ours:
        # An analytic gradient held the semilocal grid still, and a Hessian is made from such gradients.
        return _may_have_wrong_response(job) or job.is_derivative or job.text("relativistic") == "x2c"
    return job.may_have_a_ghost_with_an_ecp() or job.switches_on("stability_analysis") or job.has(*_OF_THE_KERNEL)


def _wrong_until_0_3(job: _Job) -> bool:
    if not job.is_ours:
        return False
    return (
        job.functional.removeprefix("td-") in ("lpbevvv", "lpbevv")  # They had the HJS hole.
        or "vvv" in job.text("lpbevvv_kernel")  # Its tails were not damped.
        or "tweak" in str(job.arguments.get("dft_functional"))
        or (job.is_derivative and job.switches_on("dft_alpha_c"))
        or job.has("tdscf_states")  # The solver could pass over a root.
        or job.switches_on("stability_analysis")
        or job.may_have_another_state()
        or job.has_close_centres()
    )


def _wrong_until_0_4(job: _Job) -> bool:
    if not job.is_ours:
        return False
    is_separable = "lpbevvv" in job.functional or "vvv" in job.text("lpbevvv_kernel")
    return (
        (is_separable and job.may_have_a_loose_electron())
        or job.switches_on("pcm", "ddx")  # A bad cavity went unnoticed, and ddX's grid was coarse and turned.
        or (job.text("scf_type") == "direct" and (job.switches_on("incfock") or job.text("screening") == "density"))
        or job.has("omega")  # A polarisability was the static one.
        or job.may_lack_a_fit_of_a_core()
    )


def _may_have_lost_a_field(job: _Job) -> bool:
    """Psi4 kept only the part that has the molecule's symmetry, in the SCF or in the displacements of a derivative."""
    if (job.molecule.fix_symmetry or "").lower() == "c1":
        return False
    if job.switches_on("perturb_h", "external_potential_symmetry"):
        return True
    has_surroundings = "external_potentials" in job.arguments or job.switches_on("pe")
    return has_surroundings and job.is_derivative


def _may_have_wrong_response(job: _Job) -> bool:
    """With approximate exchange, with Cholesky integrals, and in a solvent or an embedding."""
    has_response = (
        job.has("tdscf_states")
        or job.switches_on("stability_analysis")
        or "polarizabilities" in str(job.arguments.get("properties")).lower()
    )
    has_other_integrals = job.text("scf_type", "df") not in _INTEGRALS_WITH_RIGHT_RESPONSE
    return has_response and (has_other_integrals or job.switches_on("pcm", "ddx", "pe"))


def _by_name(keywords: dict[str, Any]) -> dict[str, Any]:
    """In lower case and without the module, whose own value takes precedence."""
    ordered = sorted(keywords, key=lambda key: "__" in key)
    return {key.strip().lower().rpartition("__")[2]: keywords[key] for key in ordered}
