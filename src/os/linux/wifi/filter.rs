//! The packet filter that lets a Wi-Fi interface carry only Hopvine's datagrams.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, bail};

use super::watchdog::Watchdog;
use crate::link::BEACON_PORT;
use crate::os::build_tool_command;
use crate::os::linux::nftables::{self, TABLE_NAME_PREFIX};

const FILTER_INSTALL_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// The nftables tables of one interface. They have the `owner` flag, and belong to an `nft` child
/// process that exits when its input closes. So `nft flush ruleset` does not remove them, and they
/// do not remain after this process is killed, when they would block the card's previous
/// connection.
pub struct InterfaceFilter {
    nft_process: Child,
    /// Keeps the input of `nft` open for 2 s after a kill, while NetworkManager disconnects.
    removal_delay_watchdog: Watchdog,
}

impl InterfaceFilter {
    /// Allows only neighbour discovery, and UDP for `listen_port` and the beacon port, on
    /// `interface_name`.
    pub fn install(interface_name: &str, listen_port: u16) -> anyhow::Result<Self> {
        let quoted_interface =
            nftables::quote_interface_name(interface_name).with_context(|| {
                format!("nftables cannot match the interface name {interface_name:?}")
            })?;
        let mut exit_cleanup_watchdog = Watchdog::spawn("sleep 2", &[]).context("cannot run sh")?;
        let nft_process = build_tool_command("nft")
            .arg("--interactive")
            // `nft` saves its history in the home directory.
            .env("HOME", "/dev/null")
            .process_group(0)
            .stdin(
                exit_cleanup_watchdog
                    .0
                    .stdout
                    .take()
                    .expect("stdout is piped"),
            )
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .context("Wi-Fi needs nftables (`sudo apt install nftables`): cannot run nft")?;
        let mut wifi_interface_filter = Self {
            nft_process,
            removal_delay_watchdog: exit_cleanup_watchdog,
        };
        let table_name = format!("wifi_{}", wifi_interface_filter.nft_process.id());
        let nft_script = build_nft_script(&table_name, &quoted_interface, listen_port);
        let watchdog_stdin = wifi_interface_filter
            .removal_delay_watchdog
            .0
            .stdin
            .as_mut()
            .expect("stdin is piped");
        // If `nft` has exited, its error output is reported below.
        writeln!(watchdog_stdin, "{nft_script}").ok();
        let started_at = Instant::now();
        while started_at.elapsed() < FILTER_INSTALL_TIMEOUT {
            std::thread::sleep(POLL_INTERVAL);
            if nftables::nft_table_exists(&table_name) {
                return Ok(wifi_interface_filter);
            }
        }
        wifi_interface_filter.nft_process.kill().ok();
        let mut error_output = String::new();
        let stderr = wifi_interface_filter
            .nft_process
            .stderr
            .as_mut()
            .expect("stderr is piped");
        stderr.read_to_string(&mut error_output).ok();
        bail!(
            "cannot install the packet filter for {interface_name}, which needs Linux 5.12 and nftables 0.9.9 or later: {}",
            error_output.lines().next().unwrap_or("nft did not respond")
        )
    }

    /// Returns whether the tables still exist.
    pub fn is_active(&mut self) -> bool {
        matches!(self.nft_process.try_wait(), Ok(None))
    }
}

impl Drop for InterfaceFilter {
    fn drop(&mut self) {
        self.nft_process.kill().ok();
        self.nft_process.wait().ok();
    }
}

/// Returns the commands as one line, which `nft` runs as one transaction. ARP is dropped because
/// Linux would answer it for the addresses of the host's other interfaces.
fn build_nft_script(table_name: &str, quoted_interface: &str, listen_port: u16) -> String {
    let nft_table_name = format!("{TABLE_NAME_PREFIX}{table_name}");
    let allowed_port_set = format!("{{ {listen_port}, {BEACON_PORT} }}");
    let neighbour_discovery_match = "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert }";
    let mld_report_match = "icmpv6 type { mld-listener-report, mld2-listener-report }";
    let build_nft_chain = |hook_name: &str, chain_rules: String| {
        format!(
            "chain {hook_name} {{ type filter hook {hook_name} priority -10; {chain_rules}; }};"
        )
    };
    let input_chain_text = build_nft_chain(
        "input",
        format!(
            "iifname != {quoted_interface} accept; ip6 saddr fe80::/10 udp dport {allowed_port_set} accept; {neighbour_discovery_match} accept; drop"
        ),
    );
    let output_chain = build_nft_chain(
        "output",
        format!(
            "oifname != {quoted_interface} accept; udp sport {allowed_port_set} accept; {neighbour_discovery_match} accept; {mld_report_match} accept; drop"
        ),
    );
    let forward_chain = build_nft_chain(
        "forward",
        format!("iifname {quoted_interface} drop; oifname {quoted_interface} drop"),
    );
    let arp_input_chain = build_nft_chain("input", format!("iifname {quoted_interface} drop"));
    format!(
        "add table inet {nft_table_name} {{ flags owner; {input_chain_text} {output_chain} {forward_chain} }}; add table arp {nft_table_name} {{ flags owner; {arp_input_chain} }}"
    )
}
