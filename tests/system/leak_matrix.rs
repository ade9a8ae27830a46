//! Tests for traffic leaks in every state of the daemon and for every kind of destination, without
//! a service manager.

use nix::sys::signal::Signal;

use crate::lab::leak_matrix::{LeakTestFixture, clear_kernel_state};
use crate::lab::topologies::InternetFixture;
use crate::lab::*;
use crate::lifecycle::stop_daemon_with_signal;

fn check_leaks_in_daemon_states(uses_exit_node: bool) {
    let ana = &TestHost::new("ana");
    let internet_fixture = InternetFixture::with_host(ana);
    let mut leak_test_fixture = LeakTestFixture::start(ana, &internet_fixture, uses_exit_node);
    leak_test_fixture.record_leaks_when_running("running");
    for (stop_signal, daemon_state) in [(Signal::SIGTERM, "stopped"), (Signal::SIGKILL, "killed")] {
        stop_daemon_with_signal(ana, stop_signal);
        leak_test_fixture.record_leaks(daemon_state);
        ana.run_shell("sysctl -w net.ipv4.conf.all.ignore_routes_with_linkdown=1 net.ipv6.conf.hopvine0.ignore_routes_with_linkdown=1 || true");
        leak_test_fixture.record_leaks(&format!("{daemon_state}, ignoring routes with no carrier"));
        ana.run_shell("sysctl -w net.ipv4.conf.all.ignore_routes_with_linkdown=0 net.ipv6.conf.hopvine0.ignore_routes_with_linkdown=0 || true");
        ana.run_shell("nft flush ruleset");
        leak_test_fixture.record_leaks(&format!("{daemon_state}, firewall flushed"));
        ana.run_hopvine("up");
        leak_test_fixture.record_leaks_when_running(&format!("started after being {daemon_state}"));
    }
    ana.run_shell("nft flush ruleset");
    leak_test_fixture.record_leaks_when_running("running, firewall flushed");

    leak_test_fixture.suspend_sending();
    ana.kill_daemon();
    clear_kernel_state(ana);
    ana.run_hopvine("service block");
    leak_test_fixture.resume_sending();
    leak_test_fixture.record_leaks("booting");
    ana.run_hopvine("up");
    leak_test_fixture.record_leaks_when_running("booted");
    leak_test_fixture.assert_no_leaks();
}

fn check_leaks_with_injected_routes(uses_exit_node: bool) {
    let ana = &TestHost::new("ana");
    let internet_fixture = InternetFixture::with_host(ana);
    let mut leak_test_fixture = LeakTestFixture::start(ana, &internet_fixture, uses_exit_node);
    leak_test_fixture.advertise_conflicting_routes([12, 48]);
    leak_test_fixture.record_leaks_when_running("running, offered wide routes");
    stop_daemon_with_signal(ana, Signal::SIGTERM);
    leak_test_fixture.record_leaks("stopped, with wide routes");
    leak_test_fixture.advertise_conflicting_routes([25, 96]);
    leak_test_fixture.record_leaks("stopped, offered narrow routes");
    leak_test_fixture.assign_conflicting_leases();
    leak_test_fixture.record_leaks("stopped, offered leases");
    ana.run_hopvine("up");
    leak_test_fixture.record_leaks_when_running("running, with narrow routes and leases");
    ana.kill_daemon();
    leak_test_fixture.advertise_conflicting_routes([32, 128]);
    ana.run_shell("nft flush ruleset");
    leak_test_fixture.record_leaks("killed, firewall flushed, offered host routes");
    leak_test_fixture.assert_no_leaks();
}

fn check_leaks_across_restarts(uses_exit_node: bool) {
    let ana = &TestHost::with_released_binary("ana");
    let internet_fixture = InternetFixture::with_host(ana);
    let mut leak_test_fixture = LeakTestFixture::start(ana, &internet_fixture, uses_exit_node);
    ana.upgrade_binary();
    for (hopvine_arguments, daemon_state) in [
        ("restart", "upgraded"),
        ("restart", "restarted"),
        ("set interface mesh0", "interface renamed"),
        ("set lan_mode true", "interface replaced"),
    ] {
        ana.run_hopvine(hopvine_arguments);
        leak_test_fixture.record_leaks_when_running(daemon_state);
    }
    leak_test_fixture.assert_no_leaks();
}

#[test]
fn no_daemon_state_leaks_traffic() {
    check_leaks_in_daemon_states(false);
}

#[test]
fn no_daemon_state_leaks_traffic_with_exit_node() {
    check_leaks_in_daemon_states(true);
}

#[test]
fn no_injected_route_or_lease_leaks_traffic() {
    check_leaks_with_injected_routes(false);
}

#[test]
fn no_injected_route_or_lease_leaks_traffic_with_exit_node() {
    check_leaks_with_injected_routes(true);
}

#[test]
#[ignore = "needs the release"]
fn no_upgrade_or_restart_leaks_traffic() {
    check_leaks_across_restarts(false);
}

#[test]
#[ignore = "needs the release"]
fn no_upgrade_or_restart_leaks_traffic_with_exit_node() {
    check_leaks_across_restarts(true);
}
