// SPDX-License-Identifier: GPL-2.0-only

//! Every scenario, in the order in which they run.

mod architectures;
mod bad_input;
mod cells;
mod classes;
mod connections;
mod example;
mod file_systems;
mod geometry;
mod groups;
mod harness;
mod invariants;
mod lifecycle;
mod linux;
mod memory;
mod networks;
mod operating;
mod outages;
mod queueing;
mod reads;
mod releases;
mod replay;
mod sealed;
mod serving;
mod stage;
mod steering;
mod writes;
mod wrong_data;

use std::process::ExitCode;

use qemu_tests::runner::{self, Group, Scenario};
use qemu_tests::{scenarios, Arch, Flavor, KernelOptions, Result};

/// Runs the scenarios that `options` choose. The kernels that DKMS builds for get the core ones.
pub fn run(mut options: runner::Options) -> Result<ExitCode> {
    let choice @ KernelOptions { kernel, arch } = options.kernel();
    if !kernel.has_tree(arch) {
        let mixed = (arch == Arch::Arm64).then_some("architectures::");
        options.by_default(&[CORE, mixed.as_slice()].concat());
    }
    runner::run(&all(choice), &options)
}

/// The scenarios for this kernel.
pub fn all(KernelOptions { kernel, arch }: KernelOptions) -> Vec<Group> {
    match (kernel, arch) {
        (Flavor::Debug, _) => [ANYWHERE, DEBUG_ONLY].concat(),
        (_, Arch::Amd64) => [ANYWHERE, STOCK_ONLY].concat(),
        (_, Arch::Arm64) => [ANYWHERE, STOCK_ONLY, MIXED].concat(),
    }
}

/// Parts of the names of the scenarios that between them use all that the driver asks of a kernel.
const CORE: &[&str] = &[
    "tracepoints_follow",
    "reads::ext4_and_erofs",
    "reads::hscc_serves",
    "reads::hdc_reads",
    "reads::cold_clients",
    "cached_blocks_survive_a_swap",
    "reads::every_node",
    "a_wrong_key_gets_nothing",
    "bad_frames_close",
    "a_bad_sector",
    "every_node_sees_every_write",
    "acknowledged_writes_survive",
    "unaligned_discards",
    "one_writer_at_a_time",
    "partitions_come_and_go",
    "an_image_file_grows",
    "a_dead_peer_costs_time_only",
    "an_outage_shows",
    "what_is_in_use_stays",
    "mount_races_detach",
    "slab_pages_and_large_folios",
    "the_cache_counts_as_available",
    "networks::ipv6",
    "the_key_changes_under_fio",
    "a_mount_attaches_and",
    "mounts_keep_their_revision",
    "a_bit_flipped_in_a_members_copy",
    "readers_move_when_the_disk_node",
    "the_deepest_calls",
];

/// Those that any kernel can run.
const ANYWHERE: &[Group] = &[
    Group::alone(scenarios![harness::faults_are_real_and_noticed]),
    Group::alone(scenarios![
        serving::a_light_reader_is_prompt_on_a_saturated_disk
    ]),
    on_stage(scenarios![
        steering::tracepoints_follow_a_read_and_a_write,
        operating::files_and_profiles_are_warmed_with_one_disk_read,
        queueing::erofs_does_not_decompress_in_a_links_thread,
        replay::the_simulator_predicts_the_hit_ratios,
        example::a_policy_builds_outside_the_tree_and_runs,
        linux::no_socket_belongs_to_the_callers_cgroup,
        linux::a_node_hibernates_only_if_it_can_forget_nothing,
        linux::only_a_writers_own_link_gets_the_emergency_reserves,
    ]),
    Group::alone(scenarios![linux::udev_activates_an_export_only_on_request]),
    Group {
        boot: releases::boot,
        clear: stage::clear,
        scenarios: scenarios![
            releases::old_and_new_nodes_read_write_and_serve_each_other,
            releases::a_fleet_upgrades_node_by_node_under_fio,
            releases::each_cardctl_runs_the_other_driver,
            releases::outdated_members_are_listed_or_the_node_to_upgrade_is_named,
            releases::old_policy_modules_run_in_the_new_driver,
            releases::the_old_example_policy_builds_unchanged_and_runs,
        ],
    },
    on_stage(scenarios![
        reads::ext4_and_erofs_are_exact_under_each_policy,
        reads::without_a_policy_every_read_goes_to_the_disk,
        reads::hscc_serves_from_a_peer_in_softirq_without_a_copy,
        reads::hdc_reads_the_disk_once,
        reads::cold_clients_that_read_at_once_share_one_disk_read,
        reads::a_storm_on_slow_links_waits_and_reads_the_disk_once,
        reads::streams_are_read_ahead_unless_that_is_off_and_writes_reach_them,
        reads::evicted_blocks_move_to_a_peer,
        reads::policies_swap_under_fio,
        reads::cached_blocks_survive_a_swap,
        reads::every_node_exports_and_attaches,
        groups::each_tiered_scheme_finds_a_block_in_another_group,
        groups::adaptive_pools_within_a_group,
        cells::partners_in_two_cells_read_the_disk_once,
        cells::a_write_invalidates_only_where_its_blocks_have_been,
        bad_input::each_mistake_gets_its_cause_and_remedy,
        bad_input::a_wrong_key_gets_nothing,
        bad_input::control_needs_cap_sys_admin,
        bad_input::another_protocol_version_is_named,
        bad_input::a_policy_for_another_abi_is_refused,
        bad_input::bad_frames_close_their_connection_and_are_counted,
        bad_input::silent_strangers_are_dropped,
        bad_input::a_peers_bad_answers_are_never_read_or_kept,
        bad_input::a_bad_sector_fails_only_its_own_io,
        writes::every_node_sees_every_write,
        writes::policies_swap_under_writes,
        writes::acknowledged_writes_survive_a_power_cut,
        writes::unaligned_discards_and_zeroes_spare_their_neighbours,
        writes::discards_and_zeroes_reach_past_4_gib,
        writes::buffers_that_change_in_flight_leave_all_copies_equal,
        writes::a_read_only_export_refuses_writes,
        writes::one_writer_at_a_time,
        writes::a_crashed_writer_is_not_locked_out_by_its_own_claim,
        geometry::partitions_come_and_go,
        geometry::the_last_sector_works_and_a_partial_one_is_named,
        geometry::nothing_aliases_on_a_20_tib_disk,
        geometry::all_learn_a_new_size,
        geometry::an_image_file_grows,
        geometry::a_raid_devices_topology_is_passed_on,
        queueing::cached_blocks_stay_readable_behind_thousands_of_misses,
        queueing::cached_blocks_stay_readable_behind_a_stalled_disk,
        queueing::the_timer_or_a_forced_detach_ends_every_waiting_read,
        queueing::a_long_line_of_reads_neither_times_out_nor_starves_another_task,
        queueing::softirq_service_gives_way_to_a_deep_queue,
        queueing::read_ahead_is_the_exports_until_the_operator_sets_it,
        outages::a_dead_peer_costs_time_only,
        outages::a_dead_peer_delays_writes_once,
        outages::a_peer_that_has_lost_its_blocks_passes_the_read_on,
        outages::a_peer_that_was_cut_off_or_frozen_forgets_old_data,
        outages::an_outage_shows_and_io_waits_or_fails_by_its_timer,
        outages::a_read_only_cache_outlasts_the_disk_node,
        outages::a_forced_detach_ends_io_to_a_stopped_disk_node,
        outages::a_write_held_past_its_timeout_never_overtakes_a_newer_one,
        outages::another_disk_under_the_same_name_is_refused,
        wrong_data::a_removed_disk_or_medium_fails_with_its_cause,
        wrong_data::an_overwritten_image_or_device_is_never_mixed_with_the_old,
        wrong_data::an_image_of_another_size_waits_for_a_resize,
        wrong_data::a_displaced_writer_stays_out_of_a_new_export,
        wrong_data::a_paused_client_reads_no_old_data,
        invariants::a_broken_one_fails_a_clients_disk_and_no_other,
        invariants::a_broken_one_at_the_disk_node_gives_no_client_wrong_data,
        lifecycle::what_is_in_use_stays_and_then_everything_unloads,
        lifecycle::hundreds_of_attachments_leave_nothing,
        lifecycle::cardctl_may_be_killed_midway,
        lifecycle::mount_races_detach_and_rmmod_races_attach,
        file_systems::ext4_and_xfs_outlast_a_disk_node_reboot_and_a_peers_death,
        file_systems::slab_pages_and_large_folios_arrive_intact,
        memory::the_cache_counts_as_available_memory,
        memory::slight_pressure_takes_little_of_the_cache,
        memory::disks_share_one_budget_according_to_their_use,
        classes::each_class_gets_its_treatment,
        classes::a_huge_map_that_fits_no_file_costs_speed_only,
        connections::blocks_come_on_as_many_as_are_chosen,
        networks::ipv6,
        networks::wireguard,
        linux::another_network_namespace_is_refused,
        linux::a_mount_goes_into_another_namespace,
    ]),
    on_stage(scenarios![
        steering::members_bytes_and_latencies_are_told,
        steering::a_named_policy_is_loaded_wherever_it_is_named,
        steering::the_cache_shrinks_grows_and_empties_under_fio,
        steering::only_allowed_addresses_list_and_attach,
        steering::nodes_listen_on_one_address_and_dial_from_it,
        steering::the_key_changes_under_fio,
        serving::a_client_is_capped_and_drained,
        serving::metrics_name_the_slow_member_and_the_one_on_the_old_key,
        steering::failed_attaches_are_quick_and_quiet,
        steering::a_disk_goes_after_its_last_close,
        steering::a_shortened_timer_frees_an_unmount_from_a_dead_disk_node,
    ]),
    on_stage(scenarios![
        operating::a_config_round_trips_and_applies_by_difference,
        operating::nothing_is_half_applied,
        operating::a_client_waits_for_its_server,
        operating::a_mount_attaches_and_the_last_unmount_detaches,
        operating::a_failed_mount_leaves_nothing,
        operating::a_key_change_is_given_up_halfway,
        operating::automation_and_the_shell_see_the_disks,
        operating::an_image_gets_the_sectors_that_it_was_partitioned_for,
        operating::a_container_is_exported_only_on_request_or_at_boot,
        operating::a_snapshot_or_a_copy_mounts_or_says_why_not,
        operating::one_config_serves_a_fleet,
        operating::warm_top_and_metrics_agree,
        operating::the_doctor_names_each_fault,
    ]),
    Group {
        boot: sealed::boot,
        clear: sealed::clear,
        scenarios: scenarios![
            sealed::every_kind_of_source_gives_the_same_standard_tree,
            sealed::a_full_disk_a_kill_or_a_power_cut_leaves_the_earlier_state,
            sealed::mounts_keep_their_revision_through_a_publish_and_a_rollback,
            sealed::a_client_of_the_first_release_is_never_moved_to_other_content,
            sealed::a_mirror_resumes_copies_only_differences_and_follows,
            sealed::a_bit_flipped_in_the_store_is_read_from_a_mirror_or_fails,
            sealed::a_bit_flipped_in_a_members_copy_is_read_from_the_disk_or_fails,
            sealed::the_disk_node_shows_each_members_revision_cache_and_hits,
            sealed::a_member_that_detaches_leaves_its_blocks_to_the_others,
            sealed::an_own_key_opens_one_disk_and_only_for_reading,
            sealed::an_own_key_changes_under_io,
            sealed::readers_move_when_the_disk_node_is_frozen_cut_off_or_killed,
            sealed::readers_move_when_the_disk_fails_or_hangs,
            sealed::a_restart_reads_no_cached_block_from_the_disk_again,
            sealed::members_serve_each_other_while_every_disk_node_is_down,
            sealed::a_mirror_with_other_content_is_never_used,
            sealed::a_dead_first_host_does_not_hold_up_an_attach,
            sealed::a_node_serves_a_thousand_revisions_in_little_memory,
            sealed::an_own_key_cannot_use_up_the_nodes_disks,
        ],
    },
    Group::alone(scenarios![
        memory::small_nodes_write_three_times_their_ram_over_a_slow_link
    ]),
];

/// Those that need the frames of an ordinary build.
const STOCK_ONLY: &[Group] = &[Group {
    boot: sealed::boot,
    clear: sealed::clear,
    scenarios: scenarios![sealed::the_deepest_calls_leave_a_quarter_of_the_stack],
}];

/// Those that need the debug kernel's fault injection.
const DEBUG_ONLY: &[Group] = &[on_stage(scenarios![
    memory::failed_allocations_cost_io_time_only,
    memory::failed_allocations_undo_a_set_up,
])];

/// Those for arm64 nodes with an amd64 one among them.
const MIXED: &[Group] = &[Group {
    boot: architectures::boot,
    clear: stage::clear,
    scenarios: scenarios![
        architectures::each_serves_and_writes_to_the_others,
        architectures::each_checks_what_the_other_has_published,
    ],
}];

const fn on_stage(scenarios: &'static [Scenario]) -> Group {
    Group {
        boot: stage::boot,
        clear: stage::clear,
        scenarios,
    }
}
