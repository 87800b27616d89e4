"""What `pytest --quick` runs. A test that is not named here keeps all its cases."""

import re

import pytest

# An op with one argument, one with a group, one with a path, one with a weight, and one that sums over the lattice.
OPS = r"(expm|project-U2|transport|bilinear_conv|metropolis_step-U2)"

# Those that are slow to compile, and slower to interpret.
HEAVY = r"(stout|gradient_flow|field_strength|energy_density|clover_charge|LoopAction)"

# What the id of a case must contain, by the test's name or else by its file.
CASES = {
    # The binding is the same for both compiled back ends, and Triton's interpreter is slow.
    "test_binding.py": rf"^(?!.*triton).*{OPS}|triton.*matmul|^(reference|cpu|triton)?(-(nan|inf|\w+_grad|\w+_mode))?$"
    r"|^(cpu-)?stout_layer-inverse-U2|^cpu-LoopAction$",
    "test_values_and_gradients_match_the_reference": rf"^(?!.*{HEAVY}).*(cpu|\(3, 5\))"
    rf"|double.*\(3, 2, 2, 3\)-wilson_force-SU2|double-(cpu|triton-\(\)).*{HEAVY}(?!.*SU2)",
    "test_second_derivatives_match_the_reference": r"double-cpu-(matmul|wilson|transport|metro|bilinear)(?!.*SU2)"
    r"|double-triton-(wilson_force|group_exp)-U2",
    "test_second_derivatives_hold_at_equal_eigenvalues": "double-cpu",
    "test_second_derivatives_of_any_convolution": "cpu|3-1",
    "test_third_derivatives_follow": "cpu",
    "test_rubbish_stays_in_its_own_lattice": r"^reference|cpu(?!.*SU2)|nan-(expm|transport|metropolis_step-U2)",
    "test_three_by_three.py": "cpu-single|reference-double",
    "test_every_form_of_nersc": "slabs",
    "test_a_large_file_takes_under_three_times_its_size": "nersc",
    "test_compiles_with_symbolic_sizes": "cpu",
    "test_lines_and_transport": r"^(?!triton)|\(3, 5\)",
    "test_bilinear_conv": r"^(?!triton)|\(3, 2\)|\(4,\)",
    "test_single_precision_survives_a_large_action": "^(?!triton)",
    "test_smearing.py": "^(?!.*(triton|SU2|single))",
    "test_log_det_is_that_of_autograds_jacobian": r"^U2-(cpu|reference|triton-\(2, 4\).*forwards)",
    "test_heatbath_sweeps_follow_the_reference": "cpu|^U2",
    "test_overrelaxation_keeps_an_action_with_rectangles": "cpu",
    "test_weighted_steps_follow_the_reference": r"^SU2-single.*\(2, 5\)|^SU2-single-cpu",
    "test_the_fused_network_is_the_module": "cpu|SU2",
    "test_over_100_seeds_the_pulls_have_unit_variance": "^U2",
    "test_nn.py": "^(?!.*SU2)",
    "test_views.py": "cpu|one direction",
    "test_the_doctor_passes_where_matrix_products_are_tf32": "^U2",
    "test_a_batch_follows_the_reference": "cpu",
    "test_any_dimension_and_width_follows_the_reference": r"cpu-\(2, 2\)|SU2-cpu-\(2, 2, 3, 2\)",
    "test_lanes_across_sites_follow_the_reference": r"single-\(32, 34\)|double-\(9, 75\)|SU2-double-\(4, 6, 4, 4\)",
    "test_the_papers_width_follows_the_reference": "cpu",
    "test_a_chain_is_the_same_alone": "cpu",
    "test_a_winding_move_changes_the_charge_by_one": "^(?!.*triton)",
    "test_the_winding_sweep_with_any_action_is_the_fused_one": "^(?!triton)",
    "test_every_kernel_compiles": "sampler-sm_90-complex64",
    "test_ops": rf"odd-(?!.*{HEAVY})",
    "test_sampling_spills_nothing_in_single_precision": "^sampler-U2-16",
    "test_a_launch_for_each_sweep_follows_the_reference": "^U2",
    "test_a_wide_networks_score_has_single_precision": r"triton.*\(3, 5\)",
    "test_the_last_program_of_a_huge_launch_finds_its_data": "^U2-run_sampler",
    "test_one_graph_serves_all_sizes_and_steps": "stretches",
    "test_the_reverse_sde_follows_the_forward_process": "su2-small",
    "test_defaults_agree_with_exact_values": "hmc|maala",
    "test_the_other_sizes_agree_with_exact_values": "maala",
    "test_an_interrupt_at_each_file_operation_loses_no_finished_batch": "new-kill",
    "test_the_plaquette_in_three_and_four_dimensions": "lattice1.*hmc",
    "test_an_adjoint_term_gives_its_own_exact_plaquette": "own-hmc|loops",
    "test_back_ends_draw_the_same_ensemble": "cpu",
    "test_examples": "README|sampling|equilibrium|measuring|analysis|files|swapping|architecture|back-ends|benchmarks"
    "|gpu-check",
    "test_errors_cover_the_truth": r"^(0\.03|5)$",
    "test_errors_cover_the_truth_with_several_chains_and_weights": r"0\.4",
    "test_correlated_draws_get_larger_errors_and_agree_with_exact_values": "^(?!1-)",
    "test_exp_at_close_eigenvalues": r"(cpu-single|reference-double)-0",
    "test_log_at_close_eigenvalues": r"(cpu-single|reference-double)-1",
    "test_project_and_group_log_anywhere": "cpu-single",
    "test_a_chain_depends_on_the_seed_alone": r"^(?!SU2-\(32)",
    "test_one_chain_from_unaligned_links": r"^U2-\(3|SU2-\(4",
    "test_twenty_kills_change_nothing": "maala",
    "test_resumed_training_gives_the_same_model": "True",
    "test_deeper_and_wider_networks_learn_and_sample": "kernel_size",
    "test_a_short_run_learns_most_of_the_force": "^U2",
    "test_the_network_alone_comes_near_the_exact_plaquette": "small",
    "test_the_default_start_traps_nothing": "in 3D",
    "test_a_second_minimum_traps_nothing_unless_it_is_as_deep": "maala",
}

# Each group compiles kernels of its own. So a case with N = 1 or 3 stays only where this names it, in the same way.
OTHER_SIZE = re.compile(r"\b(S?U[13]|N[13]|s?u[13])\b|U\([13]\)")
CASES_OF_OTHER_SIZES = {
    "test_three_by_three.py": "cpu-single-SU3|reference-single-U3",
    "test_project": "cpu-single-SU3",
    "test_group_log": "cpu-single-SU3",
    "test_second_derivatives_match_the_reference": "single-cpu-(logm|group_log-SU3|langevin_step-SU3)",
    "test_second_derivatives_hold_at_equal_eigenvalues": "single-cpu",
    "test_values_and_gradients_match_the_reference": r"single-cpu.*\(3, 5\).*(SU3|N3)"
    rf"|single-(?!.*{HEAVY}).*\(3, 5\).*(U1|SU3)",
    "test_log_det_is_that_of_autograds_jacobian": "SU3-cpu.*forwards",
    "test_the_jacobian_averages_to_one_over_the_haar_measure": "SU3",
    "test_the_heatbath_gives_exact_values_on_odd_extents_at_any_coupling": "U1|SU3",
    "test_one_draw_has_the_exact_distribution": "single",
    "test_group.py": "(reference|cpu).*single",
    "test_layouts.py": "",
    "test_formulas.py": "",
    "test_exact.py": "",
    "test_bad_input": "",
    "test_cli.py": "",
    "test_foreign_files.py": "",
    "test_other_groups.py": "^(?!double)",
    "test_network.py": "su3-small",
    "test_a_batch_follows_the_reference": "(U1|SU3)-single",
    "test_lanes_across_sites_follow_the_reference": r"SU3-single-\(4, 6, 4, 4\)",
    "test_a_launch_for_each_sweep_follows_the_reference": "SU3",
    "test_heatbath_sweeps_follow_the_reference": "^SU3",
    "test_an_ildg_file_of_another_group_is_refused_by_its_name": "",
    "test_the_samplers_are_the_textbooks": "U1",
    "test_a_winding_move_changes_the_charge_by_one": "cpu",
    "test_a_snapshot_continues_on_any_back_end": "SU3-cpu",
    "test_four_dimensions_agree_with_other_codes": "SU3",
    "test_the_exact_log_z": "",
    "test_the_slope_of_the_exact_log_z_is_the_action": "",
    "test_the_analytic_forward_process": "SU3-0.1",
    "test_every_draw_has_any_sector_of_the_centre": "U1|SU3",
    "test_the_usual_level_follows_the_group": "",
    "test_sectors.py": "cpu",
    "test_an_exponential_that_overflows_is_not_finite": "cpu-single",
}

# A test that is left out, and the one of its kind that stays.
STAND_INS = {
    "test_a_whole_program_compiles_as_one_kernel": "test_costs_are_those_of_the_table",
    "test_the_variants_for_unaligned_pointers_compile": "test_ops",
    "test_the_interpreter_draws_the_links_of_the_cpu_back_end": "test_a_batch_follows_the_reference",
    "test_the_default_schedule_suffices_on_a_thin_lattice": "test_the_default_start_traps_nothing",
    "test_another_action_in_three_dimensions_agrees_with_the_heatbath": "test_log_z_and_the_loops_are_exact",
    "test_the_doctor_passes": "test_the_doctor_passes_where_matrix_products_are_tf32",
    "test_the_other_sizes_compile": "test_every_kernel_compiles",
    "test_the_second_derivatives_compile": "test_every_kernel_compiles",
    "test_the_ops_compile_for_su2_in_four_odd_dimensions": "test_every_kernel_compiles",
    "test_the_number_of_lattices_needs_no_variants": "test_every_kernel_compiles",
    "test_two_ranks_share_the_first_ones_weights_and_their_draws": "test_two_ranks_train_the_model_of_one",
    "test_an_improved_action_in_five_dimensions": "test_an_adjoint_term_gives_its_own_exact_plaquette",
    "test_the_papers_schedule": "test_defaults_agree_with_exact_values",
    "test_a_run_begun_on_two_ranks_ends_on_one": "test_two_ranks_write_one_file",
    "test_two_tasks_of_slurm_write_one_file": "test_two_ranks_write_one_file",
}


def is_quick(item):
    test = item.originalname
    case = item.name[len(test) + 1 : -1]
    cases, default = (CASES_OF_OTHER_SIZES, "(?!)") if OTHER_SIZE.search(case) else (CASES, "")
    return test not in STAND_INS and bool(re.search(cases.get(test, cases.get(item.path.name, default)), case))


def quick(items):
    kept = list(filter(is_quick, items))
    if lost := {item.originalname for item in items} - {item.originalname for item in kept} - STAND_INS.keys():
        raise pytest.UsageError(f"tests/selection.py leaves no case of {', '.join(sorted(lost))}")
    return kept
