//! Tests the code that Linux and macOS share, under a shim that emulates the macOS kernel's socket
//! behaviour.

use std::io::{Read, Write};
use std::net::Shutdown;

use serde_json::Value;

use crate::lab::*;

/// Compiles the shim into the host's working directory, as `xnu.so`.
fn build_shim(host: &TestHost) {
    let rustc_exit_status = std::process::Command::new("rustc")
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(["--edition=2024", "--crate-type=cdylib", "tests/xnu/shim.rs"])
        .arg("-o")
        .arg(host.get_file_path("xnu.so"))
        .status();
    assert!(rustc_exit_status.unwrap().success());
}

/// Runs `hopvine` with `arguments` under the shim. A daemon that the command starts inherits the
/// shim.
#[track_caller]
fn run_under_shim(host: &TestHost, arguments: &str) -> String {
    host.run_shell(&format!("LD_PRELOAD=$PWD/xnu.so hopvine {arguments}"))
}

/// Returns a member with a TUN interface, and a member without one whose daemon runs under the
/// shim.
fn create_tun_and_userspace_hosts() -> [TestHost; 2] {
    let [server, emulated_mac_host] = create_hosts(["server", "mac"]);
    add_veth_link(&server, &emulated_mac_host);
    build_shim(&emulated_mac_host);
    server.run_hopvine("init home --name server");
    let invite_token = server.run_hopvine("invite");
    run_under_shim(
        &emulated_mac_host,
        &format!("join {} --name mac --no-root", invite_token.trim()),
    );
    let maps_path = format!(
        "/proc/{}/maps",
        emulated_mac_host.find_daemon_pid().unwrap()
    );
    assert!(
        std::fs::read_to_string(maps_path)
            .unwrap()
            .contains("xnu.so")
    );
    [server, emulated_mac_host]
}

#[test]
fn commands_succeed_after_daemon_closes_control_connection() {
    let [a, b] = &create_hosts(["a", "b"]);
    add_veth_link(a, b);
    for host in [a, b] {
        build_shim(host);
    }
    run_under_shim(a, "init home --name a");
    let pairing_code = run_under_shim(a, "invite --code");
    run_under_shim(b, &format!("join {} --name b", pairing_code.trim()));
    b.wait_until_reachable(a);
    let status_json: Value = serde_json::from_str(&run_under_shim(b, "status --json")).unwrap();
    assert_eq!(status_json["peers"][0]["name"], "a");
    assert_eq!(
        run_under_shim(a, "ip b").trim(),
        b.get_mesh_ipv4().to_string()
    );
    for arguments in [
        "members",
        "routes",
        "groups",
        "metrics",
        "doctor",
        "ping b",
        "set names false",
        "reload",
        "down",
        "up",
    ] {
        run_under_shim(a, arguments);
    }
    a.assert_command_fails("LD_PRELOAD=$PWD/xnu.so hopvine revoke nobody", 1, "nobody");
    run_under_shim(b, "leave");
    assert_eq!(b.find_daemon_pid(), None);
}

#[test]
fn proxy_port_forwards_and_exposed_ports_work() {
    let [server, emulated_mac_host] = &create_tun_and_userspace_hosts();
    let run_hopvine_under_shim = &|arguments: &str| run_under_shim(emulated_mac_host, arguments);
    userspace_checks::check_outbound_access(emulated_mac_host, run_hopvine_under_shim, server);
    userspace_checks::check_exposed_ports(emulated_mac_host, run_hopvine_under_shim, server);
}

/// The daemon closes its socket while most of the response is still in that socket's send buffer.
#[test]
fn half_closed_proxy_stream_delivers_whole_response() {
    let [server, emulated_mac_host] = &create_tun_and_userspace_hosts();
    emulated_mac_host.run_shell(
        "sysctl -qw net.ipv4.tcp_rmem='4096 4096 4096' net.ipv4.tcp_wmem='1048576 1048576 1048576'",
    );
    let listener = userspace_checks::listen_tcp(server, "[::]:7000");
    let mut client_stream =
        userspace_checks::connect_via_socks(emulated_mac_host, "server", 7000).unwrap();
    let mut server_stream = userspace_checks::accept_connection(&listener);
    client_stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(server_stream.read(&mut [0]).unwrap(), 0);
    let response: Vec<u8> = (0..100_000_u32)
        .map(|byte_index| (byte_index % 251) as u8)
        .collect();
    server_stream.write_all(&response).unwrap();
    drop(server_stream);
    wait_until("the daemon has closed its socket", || {
        !emulated_mac_host
            .run_shell("ss -Htnp state connected '( sport = 1080 )'")
            .contains("hopvine")
    });
    let mut received_bytes = Vec::new();
    client_stream.read_to_end(&mut received_bytes).unwrap();
    assert!(received_bytes == response, "{} bytes", received_bytes.len());
}
