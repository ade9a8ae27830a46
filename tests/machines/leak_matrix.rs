//! Tests under a booted systemd that no mesh traffic bypasses the tunnel in any service state,
//! starting with an upgrade from the previous release.

use crate::lab::leak_matrix::{LeakTestFixture, NETWORK_UP_FLAG_FILE};
use crate::lab::topologies::InternetFixture;
use crate::lab::*;
use crate::machine::BootedMachine;

/// The daemon does not start at boot while this file exists.
const INHIBIT_DAEMON_START_FILE: &str = "hold-daemon";

/// Installs systemd units so that the host starts sending probes at the point in the boot at which
/// a network manager would bring up the network.
fn install_boot_units(booted_machine: &BootedMachine) {
    let unit_files = [
        (
            "network.service",
            format!(
                "[Unit]\nDefaultDependencies=no\nWants=network-pre.target\nAfter=network-pre.target\n\
                 [Service]\nType=oneshot\nExecStart=/usr/bin/touch /mnt/{NETWORK_UP_FLAG_FILE}\n\
                 [Install]\nWantedBy=multi-user.target\n"
            ),
        ),
        (
            "hold.conf",
            format!("[Unit]\nConditionPathExists=!/mnt/{INHIBIT_DAEMON_START_FILE}\n"),
        ),
    ];
    for (file_name, file_contents) in unit_files {
        std::fs::write(booted_machine.get_file_path(file_name), file_contents).unwrap();
    }
    booted_machine.run_shell("cp network.service /etc/systemd/system && systemctl enable network \
        && install -D hold.conf /etc/systemd/system/hopvine.service.d/hold.conf && systemctl daemon-reload");
}

fn check_all_service_states(uses_exit_node: bool) {
    let ana = &BootedMachine::new("ana");
    let internet_fixture = InternetFixture::with_host(ana);
    install_boot_units(ana);
    ana.install_previous_release();
    let mut leak_fixture = LeakTestFixture::start(ana, &internet_fixture, uses_exit_node);
    let interface_index = traffic::get_mesh_interface_index(ana);
    ana.run_shell("dpkg --no-triggers --install /hopvine.deb");
    leak_fixture.record_leaks_when_running("upgraded from the release");
    assert_eq!(
        ana.run_hopvine_json("status")["self"]["version"],
        env!("CARGO_PKG_VERSION")
    );

    leak_fixture.advertise_conflicting_routes([12, 48]);
    ana.run_hopvine("set operator nobody");
    for disruptive_command in [
        "dpkg --no-triggers --install /hopvine.deb",
        "hopvine restart",
        "sudo -u nobody hopvine restart",
        "systemctl restart hopvine",
        "systemctl reload hopvine",
        "systemctl kill --signal=KILL hopvine",
        "systemctl restart nftables",
    ] {
        ana.run_shell(&format!("systemctl reset-failed && {disruptive_command}"));
        leak_fixture.record_leaks_when_running(disruptive_command);
    }
    ana.run_shell("systemctl stop hopvine");
    leak_fixture.record_leaks("stopped");
    leak_fixture.advertise_conflicting_routes([25, 96]);
    leak_fixture.assign_conflicting_leases();
    leak_fixture.record_leaks("stopped, offered routes and leases");
    // The DNS table only redirects queries to a running daemon, so it is not restored.
    let list_hopvine_tables =
        || ana.run_shell("nft list tables | grep hopvine | grep -v hopvine_dns_ | sort");
    let expected_tables = list_hopvine_tables();
    assert_ne!(expected_tables, "");
    for systemctl_verb in ["restart", "reload", "stop", "start"] {
        ana.run_shell(&format!(
            "systemctl reset-failed && systemctl {systemctl_verb} nftables"
        ));
        wait_until(
            &format!("the tables are restored after {systemctl_verb}"),
            || list_hopvine_tables() == expected_tables,
        );
    }
    leak_fixture.record_leaks("stopped, firewall reloaded");
    ana.run_shell("nft flush ruleset");
    leak_fixture.record_leaks("stopped, firewall flushed");
    ana.run_shell("systemctl start hopvine");
    leak_fixture.record_leaks_when_running("started");
    assert_eq!(traffic::get_mesh_interface_index(ana), interface_index);

    for (boot_description, setup_command) in [
        ("a boot", "true"),
        (
            "a boot with a broken config",
            "echo '[[' >> /etc/hopvine/config.toml",
        ),
    ] {
        ana.run_shell(&format!(
            "{setup_command} && touch {INHIBIT_DAEMON_START_FILE}"
        ));
        leak_fixture.suspend_sending();
        ana.reboot();
        assert!(
            ana.get_file_path(NETWORK_UP_FLAG_FILE).exists()
                && !ana.command_succeeds("hopvine status")
        );
        leak_fixture.record_leaks(&format!("{boot_description}, before the daemon"));
        ana.run_shell(&format!(
            "rm {INHIBIT_DAEMON_START_FILE} && systemctl start hopvine"
        ));
        leak_fixture.record_leaks_when_running(boot_description);
    }
    leak_fixture.assert_no_leaks();
}

#[test]
fn no_traffic_leaks_in_any_service_state() {
    check_all_service_states(false);
}

#[test]
fn no_traffic_leaks_in_any_service_state_with_exit_node() {
    check_all_service_states(true);
}
