"""Settings of a small job, cases that cover every pair of them, and a way to run one without risk to the caller."""

import itertools
import multiprocessing
import os
import random
import tempfile
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psi4

from psi4_jobs import TIGHT, nonlocal_grid, with_point_charges, without_stored_tensors
from psi4_lpbevvv._psi4.system import ghosts

BASE = {"basis": "6-31g", "maxiter": 60, **nonlocal_grid(20, 38)}
COARSE_GRID = {"dft_radial_points": 30, "dft_spherical_points": 50}  # Where both sides do the same.
BRIEF = {**COARSE_GRID, "maxiter": 10, "fail_on_maxiter": False}
FINE_GRID = {"dft_radial_points": 150, "dft_spherical_points": 590}
DIRECTION = np.array([[0.0, 0.0, -0.3], [0.0, 0.0, 0.7], [0.0, 0.0, -0.6]])
STEP = 0.002  # Central differences then err by 2e-6 Eh/bohr.
LONG_STEP = 0.008  # For second differences: fitted long-range exchange has a noise of 1e-9 Eh.
SETTINGS_IN_A_CASE = 4
OWN_FUNCTIONAL = {
    "x_functionals": {"GGA_X_B88": {"alpha": 0.7}},
    "x_hf": {"alpha": 0.3},
    "c_functionals": {"GGA_C_PBE": {}},
    "dispersion": {"type": "nl", "params": {"b": 7.5, "c": 0.01}},
}


@dataclass(frozen=True, eq=False)
class Setting:
    """`job` replaces fields of the Job. `set_up` runs after the options are set, and returns arguments."""

    options: dict = field(default_factory=dict)
    job: dict = field(default_factory=dict)
    set_up: Callable[[], dict] = dict
    analytic: bool = True
    available: bool = True


@dataclass(frozen=True)
class Job:
    driver: str = "gradient"
    functional: str | dict = "b3lyp-nl"
    atoms: str = "F 0 0 0\nH 0 0 0.95"
    charge_and_spin: str = "0 1"
    ghost: str = ""
    symmetry: str = ""

    def molecule(self, step=0.0):
        """On the z axis, moved by this many bohr along the direction."""
        atoms = [line.rsplit(" ", 1) for line in f"{self.atoms}\n{self.ghost}".strip().splitlines()]
        shifts = step * psi4.constants.bohr2angstroms * DIRECTION[: len(atoms), 2]
        lines = [f"{start} {float(z) + shift:.14f}" for (start, z), shift in zip(atoms, shifts, strict=True)]
        partner = "--\nBe 0 0 -2.6" if self.driver == "counterpoise" else ""
        return psi4.geometry("\n".join([self.charge_and_spin, *lines, partner, self.symmetry, "no_com\nno_reorient"]))


def _with_pcm():
    psi4.pcm_helper(
        "Units = Angstrom\nMedium {\nSolverType = CPCM\nSolvent = Water\n}\n"
        "Cavity {\nRadiiSet = UFF\nType = GePol\nArea = 0.5\nMode = Implicit\n}"
    )
    return {}


def _with_polarisable_site():
    Path("site.pot").write_text(
        "@COORDINATES\n1\nAA\nO 0.0 0.0 3.5 1\n@MULTIPOLES\nORDER 0\n1\n1 -0.3\n"
        "@POLARIZABILITIES\nORDER 1 1\n1\n1 5.0 0.0 0.0 5.0 0.0 5.0\nEXCLISTS\n1 2\n1 0\n"
    )
    psi4.set_options({"pe__potfile": str(Path("site.pot").resolve())})
    return {}


def _in_little_memory():
    """For the rest of this process, which runs one case."""
    _patches.append(without_stored_tensors(is_lean=True))
    return {}


_patches = []
_UKS, _C1 = {"reference": "uks"}, {"symmetry": "symmetry c1"}
_DDX = {"ddx": True, "ddx_solvent": "water", "ddx_radii_set": "uff", "ddx_solute_spherical_points": 590}
_FACTORS = {
    "driver": {name: Setting(job={"driver": name}) for name in ("energy", "properties", "hessian", "counterpoise")},
    "functional": {
        "LDA": Setting({"dft_vv10_b": 5.9}, {"functional": "svwn"}),
        "GGA": Setting(job={"functional": "vv10"}),
        "meta-GGA": Setting(job={"functional": "b97m-v"}),
        "range-separated": Setting(job={"functional": "wb97x-v"}),
        "range-separated meta-GGA": Setting(job={"functional": "wb97m-v"}),
        "no nonlocal term": Setting(job={"functional": "cam-b3lyp"}),
        "double hybrid": Setting(job={"functional": "b2plyp-nl"}, analytic=False),
        "dictionary": Setting(job={"functional": OWN_FUNCTIONAL}),
        "other parameters": Setting({"nl_dispersion_parameters": [3.5, 0.02], "dft_alpha": 0.4}),
    },
    "reference": {
        "UKS singlet": Setting(_UKS),
        "UKS doublet": Setting(_UKS, {"charge_and_spin": "-1 2"}),
        "ROHF": Setting({"reference": "rohf"}, {"charge_and_spin": "-1 2"}),
    },
    "scf_type": {
        **{kind: Setting({"scf_type": kind}) for kind in ("pk", "direct", "out_of_core", "mem_df", "disk_df")},
        "cd": Setting({"scf_type": "cd", "cholesky_tolerance": 1e-8}, analytic=False),
        "cosx": Setting({"scf_type": "dfdirj+cosx", "cosx_maxiter_final": -1}, analytic=False),
    },
    "guess": {
        **{f"{kind} guess": Setting({"guess": kind}) for kind in ("core", "gwh", "huckel", "read")},
        "basis_guess": Setting({"basis_guess": True}),
    },
    "convergence": {
        "damping": Setting({"damping_percentage": 20.0}),
        "SOSCF": Setting({"soscf": True}),
        "late DIIS": Setting({"diis_start": 3, "diis_rms_error": False}),
        "level shift": Setting({"level_shift": 0.3}),
        "incremental Fock": Setting({"incfock": True}),
        "stability": Setting({"stability_analysis": "check"}),
    },
    "occupations": {
        "fractional": Setting({**_UKS, "frac_start": 2, "frac_occ": [2], "frac_val": [0.8]}, _C1, analytic=False),
        "MOM": Setting({"mom_start": 3}),
        # Among several occupied orbitals, their signs and so rounding can decide where Psi4's MOM goes. H₂ has one.
        "excited MOM": Setting(
            {**_UKS, "mom_start": 3, "mom_occ": [-1], "mom_vir": [-2]}, {"atoms": "H 0 0 0\nH 0 0 0.9"}
        ),
        "natural orbitals": Setting({**_UKS, "save_uhf_nos": True}, analytic=False),
    },
    "field": {
        "dipole field": Setting({"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [0, 0, 0.02]}, _C1),
        "point charge": Setting(job=_C1, set_up=with_point_charges),
        "GRAC": Setting({"dft_grac_shift": 0.1}, analytic=False),
    },
    "environment": {
        "PCM": Setting({"pcm": True}, _C1, _with_pcm, available=psi4.addons("pcmsolver")),
        "ddx": Setting(_DDX, _C1, available=bool(find_spec("pyddx"))),
        "PE": Setting({"pe": True}, _C1, _with_polarisable_site, analytic=False, available=bool(find_spec("cppe"))),
    },
    "relativity": {
        "X2C": Setting({"relativistic": "x2c"}),
        "X2C in another basis": Setting({"relativistic": "x2c", "basis_relativistic": "cc-pvdz-decon"}),
        "DKH": Setting({"relativistic": "dkh"}, available=psi4.addons("dkh")),
    },
    "grid": {
        "Becke": Setting({"dft_nuclear_scheme": "becke", "dft_radial_scheme": "mura"}),
        "Stratmann": Setting({"dft_nuclear_scheme": "stratmann"}, analytic=False),
        "SG0": Setting({"dft_grid_name": "sg0"}, analytic=False),
        "SG1": Setting({"dft_grid_name": "sg1"}, analytic=False),
        "pruned": Setting({"dft_pruning_scheme": "p_slater", "dft_basis_tolerance": 1e-9}, analytic=False),
        "robust pruning": Setting({"dft_pruning_scheme": "robust", "dft_weights_tolerance": 1e-14}),
        "density cutoff": Setting({"dft_vv10_rho_cutoff": 1e-3}, analytic=False),
        "post-SCF": Setting({"dft_vv10_postscf": True, "d_convergence": 1e-9}, analytic=False),
    },
    "integrals": {"Psi4's JK": Setting({"lpbevvv_jk": "psi4"}), "little memory": Setting(set_up=_in_little_memory)},
    "ghost": {"ghost": Setting(job={"ghost": "@H 0 0 2.3"})},
    "basis": {
        "ECP": Setting({"basis": "lanl2dz"}, {"atoms": "Cl 0 0 0\nH 0 0 1.3"}),
        "Cartesian d": Setting({"basis": "6-31g*"}),
        "spherical d": Setting({"basis": "def2-sv(p)"}),
        "functions removed": Setting({"s_tolerance": 0.25}, analytic=False),
    },
}  # fmt: skip
SETTINGS = {name: s for settings in _FACTORS.values() for name, s in settings.items() if s.available}
# The second axis: each setting that concerns the guess, the occupation or the surroundings, along a path.
ALONG_A_PATH = {
    **{
        name: SETTINGS[name]
        for factor in ("guess", "occupations", "field", "environment")
        for name in _FACTORS[factor]
        if name in SETTINGS
    },
    "mixed guess": Setting({**_UKS, "guess_mix": True}, {"atoms": "H 0 0 0\nH 0 0 2.2", **_C1}),
    "DOCC": Setting({"docc": [4, 0, 1, 0]}),
    "MBIS volumes": Setting(
        {"reference": "rhf", "scf_properties": ["MBIS_VOLUME_RATIOS"]}, {"atoms": "H 0 0 0\nH 0 0 0.8"}
    ),
}
PATH = (0.0, 0.05, 0.1)
_NAMED = SETTINGS | ALONG_A_PATH | {"path": Setting(job={"driver": "path"}, analytic=False)}
# Psi4 has no such NAME. The peer is the method itself, with Psi4's quadrature and JK, and differences of its energy.
_NAMED["lpbevvv"] = Setting(job={"functional": "lpbevvv"})
_FACTOR_OF = {name: factor for factor, settings in _FACTORS.items() for name in settings} | {"lpbevvv": "functional"}


def pairs(names):
    return [(a, b) for a, b in itertools.combinations(sorted(names), 2) if _FACTOR_OF[a] != _FACTOR_OF[b]]


def has_analytic_derivative(case):
    """Whether NAME-fast should get its derivative in another way than NAME does."""
    return not {"energy", "properties", "counterpoise"} & set(case) and all(_NAMED[name].analytic for name in case)


def covering_cases(seed):
    """Groups of settings, one of a factor at most, in which every pair of settings meets at least once."""
    generator, cases, left = random.Random(seed), [], set(pairs(SETTINGS))
    while left:
        case = list(generator.choice(sorted(left)))
        while len(case) < SETTINGS_IN_A_CASE:
            free = [name for name in SETTINGS if _FACTOR_OF[name] not in map(_FACTOR_OF.get, case)]
            generator.shuffle(free)
            case.append(max(free, key=lambda name: len(left.intersection(pairs([*case, name])))))
        left.difference_update(pairs(case))
        cases.append(tuple(sorted(case)))
    met = {pair for case in cases for pair in pairs(in_effect(case))}
    return cases + [pair for pair in pairs(SETTINGS) if pair not in met and in_effect(pair) == pair]


def cases_of_lpbevvv(cases):
    """In the place of a functional that meets every other setting."""
    return [("lpbevvv", *(n for n in case if n != "range-separated")) for case in cases if "range-separated" in case]


def in_effect(case):
    """The settings that no later one overrides, as the atoms of an excited MOM do those of the ECP."""
    values = {name: SETTINGS[name].options | SETTINGS[name].job for name in case}
    final = {key: value for own in values.values() for key, value in own.items()}
    return tuple(name for name, own in values.items() if all(final[key] == value for key, value in own.items()))


@dataclass(frozen=True)
class Outcome:
    """The numbers of a job, or what stopped it."""

    numbers: dict = field(default_factory=dict)
    error: str = ""
    crashed: bool = False
    output: str = ""


def outcome(case, suffix, effort="usual"):
    """Run the case for NAME, or with the suffix for NAME-fast. Psi4 itself crashes on some, so a child does it.

    The effort may be "refined", for a fine grid, or "brief", to see only whether the job crashes.
    """
    context = multiprocessing.get_context("fork")  # It saves seconds of imports for each job.
    receiver, sender = context.Pipe(duplex=False)
    with tempfile.TemporaryDirectory() as folder, receiver:
        child = context.Process(target=_report, args=(case, suffix, effort, folder, sender))
        child.start()
        sender.close()
        try:
            return receiver.recv()
        except EOFError:
            return Outcome(error="the process died", crashed=True)
        finally:
            child.join()


def _report(case, suffix, effort, folder, sender):
    os.chdir(folder)
    psi4.core.IOManager.shared_object().set_default_path(folder)
    psi4.core.set_output_file("output.dat", False)
    numbers, error = {}, ""
    try:
        numbers = _run(case, suffix, effort)
    except Exception as raised:
        error = f"{type(raised).__name__}: {raised}"
    psi4.core.close_outfile()
    sender.send(Outcome(numbers, error, output=Path("output.dat").read_text()))


def _run(case, suffix, effort):
    settings = [_NAMED[name] for name in case]
    job = Job(**{key: value for setting in settings for key, value in setting.job.items()})
    psi4.core.clean_options()
    _kept = job.molecule()  # Psi4 puts the input's frame on this Python object, and external potentials need it.
    usual = {} if has_analytic_derivative(case) else COARSE_GRID
    grid = {"usual": usual, "refined": FINE_GRID, "brief": BRIEF}[effort]
    psi4.set_options(BASE | grid | {key: value for setting in settings for key, value in setting.options.items()})
    if job.driver == "hessian" and "post-SCF" in case:
        psi4.set_options({"d_convergence": 1e-11})  # NAME's energy is then of first order in the SCF's error.
    if job.driver in ("gradient", "hessian") and "damping" in case:
        psi4.set_options({"e_convergence": 1e-10})  # A damped energy can pass Psi4's test while it is 1e-7 off.
    arguments = {key: value for setting in settings for key, value in setting.set_up().items()}
    if isinstance(job.functional, dict):
        name, arguments["dft_functional"] = "scf", {**job.functional, "name": "mine" + suffix}
    elif (name := job.functional) != "lpbevvv":
        name += suffix
    elif not suffix:
        psi4.set_options({"lpbevvv_semilocal": "psi4", "lpbevvv_jk": "psi4"})
    if job.driver == "path":
        return {"energies": [*(_optimiser_steps if suffix else _typed_steps)(job, name, arguments)]}
    if job.driver == "counterpoise":
        # Psi4 leaves NAME's ghosts their ECPs. test_like_psi4.py checks this remedy against an edited basis.
        with nullcontext() if suffix else ghosts.without_ecps():
            return {"energy": psi4.energy(name, bsse_type="cp", return_total_data=False, **arguments)}
    if has_analytic_derivative(case) and not suffix:
        return _differences(job, name, arguments)
    if effort == "refined" and job.driver == "hessian":
        return _difference_of_gradients(job, name, arguments)
    if job.driver in ("gradient", "hessian") and not suffix:
        arguments["dertype"] = 0  # Psi4 chooses so itself only for a name that has VV10 without any option.
    elif name == "scf" and job.driver in ("gradient", "hessian") and "cd" in case:
        arguments["dertype"] = 0  # Psi4 goes by the name, before it sees the rest.
    if job.driver == "properties":
        arguments["properties"] = ["DIPOLE", "MULLIKEN_CHARGES"]
    value, wavefunction = getattr(psi4, job.driver)(name, return_wfn=True, **arguments)
    numbers = {"energy": psi4.variable("CURRENT ENERGY"), "term": psi4.variable("DFT VV10 ENERGY")}
    if job.driver == "energy":
        numbers["iterations"] = psi4.variable("SCF ITERATIONS")
    elif job.driver == "properties":
        numbers["charges"] = np.array(wavefunction.atomic_point_charges())
    elif has_analytic_derivative(case):
        direction = DIRECTION[: wavefunction.molecule().natom()].ravel()
        slope = np.ravel(value) @ direction if job.driver == "gradient" else direction @ np.array(value) @ direction
        numbers[job.driver] = slope
    else:
        numbers[job.driver] = np.array(value)
    return numbers


def _optimiser_steps(job, name, arguments):
    """As optimize() takes them: one molecule is moved, and from the second step on the last orbitals are read."""
    molecule = job.molecule()
    for step in PATH:
        molecule.set_geometry(job.molecule(step).geometry())
        psi4.gradient(name, molecule=molecule, **arguments)
        yield psi4.variable("CURRENT ENERGY")
        psi4.core.set_local_option("SCF", "GUESS", "READ")


def _typed_steps(job, name, arguments):
    """NAME's gradient starts afresh at each geometry."""
    for step in PATH:
        psi4.core.clean()
        yield psi4.energy(name, molecule=job.molecule(step), write_orbitals=False, **arguments)


def _differences(job, name, arguments):
    """NAME's derivative along one direction. In a field, its whole Hessian would take up to 91 energies."""
    psi4.set_options(TIGHT)
    energies, length = [], STEP if job.driver == "gradient" else LONG_STEP
    for step in (-length, length, 0.0):
        psi4.core.clean()
        energies.append(psi4.energy(name, molecule=job.molecule(step), **arguments))
    behind, ahead, here = energies
    derivatives = {"gradient": (ahead - behind) / (2 * length), "hessian": (ahead + behind - 2 * here) / length**2}
    return {"energy": here, "term": psi4.variable("DFT VV10 ENERGY"), job.driver: derivatives[job.driver]}


def _difference_of_gradients(job, name, arguments):
    """The same for NAME-fast, on a grid that is too fine for a whole Hessian."""
    slopes = []
    for step in (-STEP, STEP):
        psi4.core.clean()
        gradient = psi4.gradient(name, molecule=job.molecule(step), **arguments).np
        slopes.append(np.vdot(gradient, DIRECTION[: len(gradient)]))
    return {"hessian": (slopes[1] - slopes[0]) / (2 * STEP)}
