"""Every kernel compiles as it is launched, and fits the GPU."""

import importlib
import pkgutil
import re
from itertools import product
from types import CodeType

import pytest
from triton.runtime import KernelInterface

import lgkernels.backends.triton as triton
from tests.lgkernels.backends.triton.compiler import TARGETS, executed, in_new_process
from tests.lgkernels.backends.triton.launches import (
    launches_of,
    run_dirac,
    run_hop,
    run_ops,
    run_pseudofermions,
    run_sampler,
    run_small_sampler,
)
from tests.marks import in_turn, matrix, quick, slow

DTYPES = "complex64", "complex128"


def names_in(code):
    return set(code.co_names).union(*(names_in(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def test_the_compiled_work_reaches_every_triton_function():
    modules = [importlib.import_module(m.name) for m in pkgutil.walk_packages(triton.__path__, f"{triton.__name__}.")]
    defined = {value.fn for module in modules for value in vars(module).values() if isinstance(value, KernelInterface)}
    launches = launches_of(run_ops) + launches_of(run_sampler) + launches_of(run_sampler, 4, group="SU3")
    launches += launches_of(run_small_sampler) + launches_of(run_dirac) + launches_of(run_hop)
    launches += launches_of(run_pseudofermions)
    reached, waiting = set(), {launch.kernel.fn for launch in launches}
    while waiting:
        reached.add(function := waiting.pop())
        used = (function.__globals__.get(name) for name in names_in(function.__code__))
        waiting |= {value.fn for value in used if isinstance(value, KernelInterface)} - reached
    assert reached == defined


def hashes(kernels):
    return {kernel["hash"] for kernel in kernels}


def assert_fit(target, kernels):
    for kernel in kernels:
        assert kernel["shared"] <= TARGETS[target][1], kernel
        # This one makes up for TF32, which `test_a_wide_networks_score_has_single_precision` holds it to.
        assert kernel.get("approximate", []) in ([], ["tf32"] * (kernel["name"] == "add_products")), kernel


@matrix(
    "work target dtype",
    [
        *product(["sampler"], TARGETS, DTYPES),
        *in_turn(["ops"] * 2, ["sm_90"], DTYPES),
        ("weighted_sampler", "sm_90", "complex64"),
        ("weighted_sampler", "sm_90", "complex128"),
        ("weighted_sampler", "gfx942", "complex128"),
        ("ops", "sm_80", "complex128"),
        ("ops", "sm_100", "complex64"),
        ("ops", "gfx942", "complex128"),
    ],
)
@quick(work=["sampler", "weighted_sampler"], target="sm_90", dtype="complex64")
def test_every_kernel_compiles(work, target, dtype):
    assert_fit(target, in_new_process(target, work, dtype=dtype))


@slow
@matrix(
    "group work target dtype",
    [
        *product(["U1", "SU3"], ["ops", "sampler"], ["sm_90"], ["complex64"]),
        ("SU3", "weighted_sampler", "sm_90", "complex64"),
        ("U1", "ops", "gfx942", "complex128"),
        ("SU3", "sampler", "gfx942", "complex128"),
        ("SU3", "ops", "sm_90", "complex128"),
    ],
)
def test_the_other_sizes_compile(group, work, target, dtype):
    assert_fit(target, in_new_process(target, work, 4, dtype=dtype, group=group))


@slow
@matrix("target dtype", [*product(["sm_90"], DTYPES), ("sm_80", "complex128"), ("sm_100", "complex64")])
def test_a_whole_program_compiles_as_one_kernel(target, dtype):
    assert_fit(target, in_new_process(target, "small_sampler", 4, dtype=dtype))


def test_the_score_of_the_papers_width_takes_at_most_128_registers():
    names, kernels = (
        {"plaquette_field", "hidden_layer", "linear_terms", "add_products"},
        in_new_process("sm_90", "sampler"),
    )
    assert {kernel["name"] for kernel in kernels if kernel["registers"] <= 128} >= names


@slow
@matrix("group dtype", in_turn(["U2", "U1", "SU3"], DTYPES))
def test_the_second_derivatives_compile(group, dtype):
    assert_fit("sm_90", in_new_process("sm_90", "second_derivatives", group=group, dtype=dtype))


@slow
def test_the_variants_for_unaligned_pointers_compile():
    usual, unaligned = (in_new_process("sm_90", work) for work in ("ops", "unaligned_ops"))
    assert_fit("sm_90", unaligned)
    # Kernels that gather may read only repacked copies, which are aligned. The others always meet the user's tensors.
    shared = {kernel["name"].split()[0] for kernel in unaligned if kernel["hash"] in hashes(usual)}
    assert shared <= {"repack", "along_paths", "paths_backward", "conv"}
    assert hashes(unaligned) - hashes(usual)


@pytest.mark.parametrize("work", ["ops", "sampler"])
@slow
def test_the_number_of_lattices_needs_no_variants(work):
    assert hashes(in_new_process("sm_90", work, size=1)) == hashes(in_new_process("sm_90", work))


@slow
def test_the_ops_compile_for_su2_in_four_odd_dimensions():
    assert_fit("sm_90", in_new_process("sm_90", "unaligned_ops", 1, group="SU2", lattice=(3, 3, 3, 5), size=1))


SMALL_MATRICES = [
    ("U2", 16, (16, 16)),
    ("U2", 4, (16, 16)),
    ("SU2", 16, (7, 13)),
    ("SU2", 4, (4, 4, 4, 4)),
    ("U1", 4, (16, 16)),
]


@matrix(
    "work group hidden lattice",
    [
        *((work, *case) for work in ("sampler", "small_sampler") for case in SMALL_MATRICES),
        # Each of these takes a minute or two to compile.
        ("sampler", "SU3", 4, (4, 4, 4, 4)),
        ("sampler", "SU3", 4, (4, 4, 4)),
        ("sampler", "SU3", 4, (16, 16)),
        ("sampler", "SU3", 16, (7, 13)),
        ("sampler", "U3", 4, (16, 16)),
        ("small_sampler", "SU3", 4, (4, 4, 4, 4)),
        ("small_sampler", "SU3", 4, (16, 16)),
    ],
)
@quick(work="sampler", group="U2", hidden=16)
def test_sampling_spills_nothing_in_single_precision(work, group, hidden, lattice):
    kernels = in_new_process("sm_90", work, hidden, group=group, lattice=lattice)
    assert_fit("sm_90", kernels)
    assert not [kernel for kernel in kernels if kernel["stack"]]


@matrix(
    "group lattice target dtype",
    [
        ("U2", (4, 4), "sm_90", "complex128"),
        *product(["SU3"], [(4, 4, 4, 4)], ["sm_90"], DTYPES),
        ("U1", (4, 4, 4), "sm_80", "complex64"),
        ("SU2", (4, 4, 4, 4), "gfx942", "complex128"),
    ],
)
@quick(group="U2")
def test_every_kernel_compiles_for_fermions_and_the_hopping_term_spills_nothing(group, lattice, target, dtype):
    kernels = in_new_process(target, "dirac", True, group=group, lattice=lattice, dtype=dtype)
    assert_fit(target, kernels + in_new_process(target, "hop", 2, group=group, lattice=lattice, dtype=dtype))
    assert_fit(target, in_new_process(target, "pseudofermions", 1.0, group=group, lattice=lattice, dtype=dtype))
    hopping = [
        kernel for kernel in kernels if re.search("applied|eliminated|plus_hopped|cg_|odd_solution", kernel["name"])
    ]
    assert len(hopping) > 10
    assert not [kernel for kernel in hopping if kernel.get("stack")]


def test_a_loop_counts_its_trips_whichever_line_its_closing_branch_bears():
    lines = ["start", "outer for", "inner for", "product", "inner for", "store"]
    facts = {"instructions": len(lines), "loops": [(3, 5, lines[3:5]), (1, 6, lines[1:6])]}
    assert executed(facts, {"outer for": 2, "inner for": 5}) == 1 + 2 * (3 + 5 * 2)
