//! Checks that this system provides what Hopvine needs, with a temporary node on a real interface.

use std::net::{IpAddr, Ipv4Addr, ToSocketAddrs, UdpSocket};

use anyhow::{Context, bail, ensure};
use serde::Serialize;

use super::new_node::list_ipv4_ranges_in_use;
use super::progress::{OperationStage, ProgressCallback, run_stage};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::{CommandFormatter, Remedy, SUPERUSER_NAME};
use crate::daemon::selftest::{ECHO_PORT, GROUP_ECHO_PORT, SELFTEST_GROUP, SelftestFixture};
use crate::daemon::store::directories::NodeDirectories;
use crate::daemon::{self, host};
use crate::os::{self, clock};
use crate::roster::address::pick_ipv4_range;
use crate::time::{Duration, millis, seconds};
use crate::wire::frame::TUNNEL_MTU;

const SELFTEST_CHECK_TIMEOUT: Duration = seconds(6);
const SELFTEST_RETRY_INTERVAL: Duration = millis(100);

#[derive(Serialize)]
pub struct SelftestReport {
    pub version: &'static str,
    pub system: String,
    pub architecture: &'static str,
    pub passed: bool,
    pub checks: Vec<SelftestCheck>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
pub struct SelftestCheck {
    pub check: &'static str,
    pub passed: bool,
    pub detail: String,
}

impl SelftestCheck {
    fn new(check_name: &'static str, result: anyhow::Result<String>) -> Self {
        Self {
            check: check_name,
            passed: result.is_ok(),
            detail: result.unwrap_or_else(|error| {
                ErrorReport::from_error(&error).render(&CommandFormatter::default())
            }),
        }
    }
}

/// Runs the checks and restores the host. A failed check is part of the report, not an error.
pub fn run_selftest(on_progress: &mut ProgressCallback) -> anyhow::Result<SelftestReport> {
    // The remedy (the suggested command) is rendered into the message here, because a front end
    // omits remedies that need root when the user's unprivileged node is selected.
    ensure!(
        os::privileges::check_privileges().is_ok(),
        CommandFormatter::default().format_message(
            &format!("the self-test makes an interface, which only {SUPERUSER_NAME} can do"),
            &[Remedy::elevate_privileges()]
        )
    );
    let selftest_result = run_stage(OperationStage::SelfTesting, on_progress, |_| {
        run_temporary_node_selftest()
    });
    let (selftest_checks, warnings) = selftest_result.unwrap_or_else(|error| {
        (
            vec![SelftestCheck::new("interface", Err(error))],
            Vec::new(),
        )
    });
    Ok(SelftestReport {
        version: env!("CARGO_PKG_VERSION"),
        system: os::describe_system(),
        architecture: std::env::consts::ARCH,
        passed: selftest_checks
            .iter()
            .all(|selftest_check| selftest_check.passed),
        checks: selftest_checks,
        warnings,
    })
}

fn run_temporary_node_selftest() -> anyhow::Result<(Vec<SelftestCheck>, Vec<String>)> {
    os::tun::check_tun_available()?;
    let host_network_state = host::read_network_state(None)?;
    let used_ranges = list_ipv4_ranges_in_use(&host_network_state);
    let ipv4_range =
        pick_ipv4_range(&used_ranges, &mut clock::create_rng()).unwrap_or("198.18.0.0/24".parse()?);
    let directory_name = format!(
        "hopvine-selftest-{:x}",
        u64::from_be_bytes(clock::create_rng().generate_bytes())
    );
    let directories =
        NodeDirectories::from_single_directory(&std::env::temp_dir().join(directory_name))?;
    directories.create_directories()?;
    let selftest_result = daemon::selftest::run_selftest(&directories, ipv4_range, |fixture| {
        (run_selftest_checks(&fixture), fixture)
    });
    let removal_result = std::fs::remove_dir_all(&directories.state_directory);
    let ((mut selftest_checks, fixture), cleanup_error) = selftest_result?;
    let cleanup_result = retry_until_timeout(|| {
        if let Some(error) = &cleanup_error {
            bail!("{error}");
        }
        ensure!(
            removal_result.is_ok(),
            "{} is still there",
            directories.state_directory.display()
        );
        ensure!(
            os::get_interface_index(&fixture.interface_name).is_none(),
            "{} is still there",
            fixture.interface_name
        );
        ensure!(
            !host::read_network_state(None)?
                .routed_prefixes
                .contains(&ipv4_range.into()),
            "the route to {ipv4_range} is still there"
        );
        ensure!(
            !os::is_in_hosts_file(&fixture.peer_hostname),
            "the hosts file still has the names"
        );
        Ok("the interface, its routes and the names are gone".to_owned())
    });
    selftest_checks.push(SelftestCheck::new("undo", cleanup_result));
    Ok((selftest_checks, fixture.warnings))
}

fn retry_until_timeout<T>(
    mut try_operation: impl FnMut() -> anyhow::Result<T>,
) -> anyhow::Result<T> {
    let deadline = clock::now() + SELFTEST_CHECK_TIMEOUT;
    loop {
        match try_operation() {
            Err(_) if clock::now() < deadline => std::thread::sleep(SELFTEST_RETRY_INTERVAL),
            result => return result,
        }
    }
}

fn run_selftest_checks(fixture: &SelftestFixture) -> Vec<SelftestCheck> {
    let (local_ip, peer_ip) = (fixture.local_addresses.0, fixture.peer_addresses.0);
    let bind_result = retry_until_timeout(|| {
        UdpSocket::bind((local_ip, 0)).with_context(|| format!("{local_ip} cannot be used"))
    });
    vec![
        SelftestCheck::new("interface", Ok(format!("made {}", fixture.interface_name))),
        SelftestCheck::new(
            "address",
            bind_result.map(|_| format!("a socket can have {local_ip}")),
        ),
        SelftestCheck::new(
            "route",
            connect_udp_through_tunnel(local_ip.into(), peer_ip.into())
                .map(|_| format!("{peer_ip} is reached through {}", fixture.interface_name)),
        ),
        SelftestCheck::new("name", check_name_resolution(fixture)),
        SelftestCheck::new("unicast", check_unicast(local_ip.into(), peer_ip.into())),
        SelftestCheck::new(
            "ipv6",
            if os::has_ipv6(&fixture.interface_name) {
                check_unicast(
                    fixture.local_addresses.1.into(),
                    fixture.peer_addresses.1.into(),
                )
            } else {
                Ok("not checked, as IPv6 is turned off".to_owned())
            },
        ),
        SelftestCheck::new("multicast", check_multicast(local_ip, peer_ip)),
    ]
}

/// Returns a UDP socket connected to `destination_ip`, after waiting until the route to
/// `destination_ip` uses the tunnel. Connecting a UDP socket sends nothing.
fn connect_udp_through_tunnel(
    local_ip: IpAddr,
    destination_ip: IpAddr,
) -> anyhow::Result<UdpSocket> {
    retry_until_timeout(|| {
        let bind_address = if destination_ip.is_ipv4() {
            "0.0.0.0:0"
        } else {
            "[::]:0"
        };
        let socket = UdpSocket::bind(bind_address)?;
        socket
            .connect((destination_ip, ECHO_PORT))
            .with_context(|| format!("there is no route to {destination_ip}"))?;
        ensure!(
            socket.local_addr()?.ip() == local_ip,
            "{destination_ip} is routed past the tunnel"
        );
        Ok(socket)
    })
}

/// Checks that the hostname of the self-test's in-process peer resolves. The name is queried only
/// through mechanisms that cannot forward it to the local network's DNS servers.
fn check_name_resolution(fixture: &SelftestFixture) -> anyhow::Result<String> {
    let registration_method = fixture
        .name_registration_method
        .context("the names could not be registered")?;
    let peer_hostname = &fixture.peer_hostname;
    if !os::is_in_hosts_file(peer_hostname) {
        let resolvectl_output = os::run_tool(
            "resolvectl",
            &[
                "query",
                "-4",
                "--interface",
                &fixture.interface_name,
                peer_hostname,
            ],
            "",
        )?;
        ensure!(
            resolvectl_output.contains(&fixture.peer_addresses.0.to_string()),
            "{peer_hostname} resolves to another address"
        );
        return Ok(format!(
            "{peer_hostname} resolves, through the system's resolver"
        ));
    }
    let mut resolved_addresses = (peer_hostname.as_str(), 0)
        .to_socket_addrs()
        .with_context(|| format!("{peer_hostname} is in the hosts file, but does not resolve"))?;
    ensure!(
        resolved_addresses.any(|address| address.ip() == fixture.peer_addresses.0),
        "{peer_hostname} resolves to another address"
    );
    let resolver_note = if registration_method == "resolver" {
        ". The system's resolver was given a rule too, which is not tried"
    } else {
        ""
    };
    Ok(format!(
        "{peer_hostname} resolves, through the hosts file{resolver_note}"
    ))
}

/// Sends a packet of the full MTU repeatedly until the self-test's in-process peer echoes it.
fn exchange_echo(
    send_socket: &UdpSocket,
    receive_socket: &UdpSocket,
    peer_ip: IpAddr,
) -> anyhow::Result<()> {
    let payload: Vec<u8> = (0..TUNNEL_MTU - if peer_ip.is_ipv4() { 28 } else { 48 })
        .map(|byte_offset| byte_offset as u8)
        .collect();
    receive_socket.set_read_timeout(Some(SELFTEST_RETRY_INTERVAL))?;
    retry_until_timeout(|| {
        send_socket.send(&payload).context("cannot send")?;
        let mut echo_response = [0; TUNNEL_MTU];
        let (received_len, source_address) = receive_socket
            .recv_from(&mut echo_response)
            .ok()
            .context("no answer came. A firewall may have dropped it")?;
        ensure!(
            source_address.ip() == peer_ip && echo_response[..received_len] == payload,
            "the answer is not what was sent"
        );
        Ok(())
    })
}

fn check_unicast(local_ip: IpAddr, peer_ip: IpAddr) -> anyhow::Result<String> {
    let socket = connect_udp_through_tunnel(local_ip, peer_ip)?;
    exchange_echo(&socket, &socket, peer_ip)
        .map(|()| format!("{TUNNEL_MTU} bytes went to {peer_ip} and back"))
}

fn check_multicast(local_ip: Ipv4Addr, peer_ip: Ipv4Addr) -> anyhow::Result<String> {
    let receive_socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, GROUP_ECHO_PORT))
        .with_context(|| format!("cannot listen on port {GROUP_ECHO_PORT}"))?;
    receive_socket
        .join_multicast_v4(&SELFTEST_GROUP, &local_ip)
        .context("cannot join a group")?;
    exchange_echo(
        &connect_udp_through_tunnel(local_ip.into(), SELFTEST_GROUP.into())?,
        &receive_socket,
        peer_ip.into(),
    )?;
    Ok(format!("{SELFTEST_GROUP} carried a packet each way"))
}
