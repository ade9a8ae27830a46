//! Tests the Wi-Fi commands on a host with no NetworkManager. `scripts/test-wifi` tests them with
//! radios.

use crate::lab::*;

const MISSING_NETWORK_MANAGER_ERROR: &str = "Wi-Fi needs NetworkManager, which is not running";

/// Returns a command line that runs `hopvine` with a system bus address where nothing listens.
fn build_command_without_dbus(host: &TestHost, arguments: &str) -> String {
    let missing_bus_socket_path = host.get_file_path("no-bus");
    format!(
        "DBUS_SYSTEM_BUS_ADDRESS=unix:path={} hopvine {arguments}",
        missing_bus_socket_path.display()
    )
}

#[test]
fn init_and_join_fail_before_creating_a_membership() {
    let host = TestHost::new("a");
    for arguments in ["init field --wifi", "join 4737-apple-river-tiger --wifi"] {
        host.assert_command_fails(
            &build_command_without_dbus(&host, arguments),
            1,
            MISSING_NETWORK_MANAGER_ERROR,
        );
        assert!(!host.node_directory.join("identity.json").exists());
        for conflicting_flag in ["--no-up", "--no-root"] {
            host.assert_command_fails(
                &format!("hopvine {arguments} {conflicting_flag}"),
                2,
                "cannot be used with",
            );
        }
    }
}

#[test]
fn members_agree_on_hotspot_names_and_wifi_stays_off_after_an_error() {
    let [a, b] = &start_chain_mesh(["a", "b"]);
    a.assert_command_fails(
        &build_command_without_dbus(a, "wifi up"),
        1,
        MISSING_NETWORK_MANAGER_ERROR,
    );
    a.run_hopvine("wifi down");
    let [status_a, status_b] = [a, b].map(|host| host.run_hopvine_json("wifi status"));
    assert_eq!(status_a["state"], "off");
    assert_eq!(status_a["hotspots"][0]["ssid"], status_b["ssid"]);
    assert_ne!(status_a["ssid"], status_b["ssid"]);
    assert_eq!(status_a["channel"], status_b["channel"]);

    let thread_names = a.run_shell(&format!(
        "cat /proc/{}/task/*/comm",
        a.find_daemon_pid().unwrap()
    ));
    assert!(
        thread_names.contains("slow-work") && !thread_names.contains("wifi"),
        "{thread_names}"
    );
}
