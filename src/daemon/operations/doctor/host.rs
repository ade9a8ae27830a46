//! The `doctor` checks of this machine's own settings.

use std::net::{Ipv4Addr, ToSocketAddrs, UdpSocket};

use ipnet::IpNet;

use super::finding::{DoctorCheck, DoctorFinding};
use crate::api::remedy::{Remedy, RemedyAction, SUPERUSER_NAME};
use crate::api::report::NodeStatus;
use crate::api::response::DaemonDiagnostics;
use crate::daemon::host::lans::LanClash;
use crate::daemon::host::off_mesh_groups;
use crate::os::required_flow::{self, BlockingRule};
use crate::os::{self, HostNetworkState};

const AVAHI_CONFIG_PATH: &str = "/etc/avahi/avahi-daemon.conf";

pub fn check_prerequisites() -> Vec<DoctorFinding> {
    let to_finding = |doctor_check, result: anyhow::Result<()>, success_message| {
        result.map_or_else(
            |error| {
                DoctorFinding::from_error(doctor_check, &error)
                    .with_detail_remedies([Remedy::run_without_interface()])
            },
            |()| DoctorFinding::new_ok(doctor_check, success_message),
        )
    };
    vec![
        to_finding(
            DoctorCheck::Tun,
            os::tun::check_tun_available(),
            "an interface can be made",
        ),
        to_finding(
            DoctorCheck::Privileges,
            os::privileges::check_privileges(),
            "this user may set up the network",
        ),
    ]
}

pub fn check_firewall(blocking_rules: anyhow::Result<Vec<BlockingRule>>) -> DoctorFinding {
    match blocking_rules
        .map(|blocking_rules| required_flow::describe_blocking_rules(&blocking_rules))
    {
        Ok(None) => DoctorFinding::new_ok(
            DoctorCheck::Firewall,
            os::firewall::NO_BLOCKING_RULES_MESSAGE,
        ),
        Ok(Some((detail_message, fix_actions))) => {
            DoctorFinding::new_problem(DoctorCheck::Firewall, detail_message)
                .with_automatic_fix(fix_actions)
        }
        Err(_) if os::privileges::check_privileges().is_err() => DoctorFinding::new_note(
            DoctorCheck::Firewall,
            format!("not checked, as only {SUPERUSER_NAME} can read it"),
        )
        .with_action(RemedyAction::Diagnose),
        Err(error) => {
            DoctorFinding::new_note(DoctorCheck::Firewall, format!("not checked: {error}"))
        }
    }
}

pub fn check_address_range_clashes(
    node_status: &NodeStatus,
    lan_clashes: &[LanClash],
) -> DoctorFinding {
    let mesh_ipv4_range = IpNet::from(node_status.network.range);
    let format_clashes = |lan_clashes: Vec<&LanClash>| {
        let clash_descriptions: Vec<String> = lan_clashes.iter().map(ToString::to_string).collect();
        clash_descriptions.join(". ")
    };
    let (range_clashes, subnet_clashes): (Vec<_>, Vec<_>) = lan_clashes
        .iter()
        .partition(|lan_clash| lan_clash.overlaps == mesh_ipv4_range);
    if !range_clashes.is_empty() {
        return DoctorFinding::new_problem(
            DoctorCheck::AddressRange,
            format_clashes(range_clashes),
        )
        .with_action(RemedyAction::ListLanClashes);
    }
    if !subnet_clashes.is_empty() {
        let remedy = subnet_clashes
            .iter()
            .find_map(|lan_clash| lan_clash.get_remedy());
        return DoctorFinding::new_note(DoctorCheck::AddressRange, format_clashes(subnet_clashes))
            .with_detail_remedies(remedy);
    }
    DoctorFinding::new_ok(
        DoctorCheck::AddressRange,
        format!("{mesh_ipv4_range} is clear of this machine's networks"),
    )
}

pub fn check_rp_filter(node_status: &NodeStatus) -> Option<DoctorFinding> {
    Some(if os::has_strict_rp_filter(&node_status.interface)? {
        DoctorFinding::new_problem(
            DoctorCheck::RpFilter,
            format!(
                "strict reverse-path filtering on {} drops answers that come through gateways",
                node_status.interface
            ),
        )
        .with_automatic_fix([RemedyAction::from_system_command(format!(
            "sudo sysctl net.ipv4.conf.{}.rp_filter=2",
            node_status.interface
        ))])
    } else {
        DoctorFinding::new_ok(
            DoctorCheck::RpFilter,
            "reverse-path filtering lets the mesh's packets in",
        )
    })
}

pub fn check_name_resolution(
    node_status: &NodeStatus,
    daemon_diagnostics: &DaemonDiagnostics,
) -> DoctorFinding {
    let local_fqdn = format!(
        "{}.{}",
        node_status.local_node.name, node_status.network.domain
    );
    let is_resolvable = (local_fqdn.as_str(), 0)
        .to_socket_addrs()
        .is_ok_and(|mut addresses| {
            addresses.any(|address| address.ip() == node_status.local_node.ipv4)
        });
    match &daemon_diagnostics.name_resolution_method {
        _ if !daemon_diagnostics.config.names => {
            DoctorFinding::new_note(DoctorCheck::NameResolution, "members' names are turned off")
                .with_action(RemedyAction::set_config("names", true))
        }
        Some(resolution_method) if is_resolvable => DoctorFinding::new_ok(
            DoctorCheck::NameResolution,
            format!(
                "{local_fqdn} resolves, through the {}",
                if resolution_method == "hosts" || os::is_in_hosts_file(&local_fqdn) {
                    "hosts file"
                } else {
                    "system's resolver"
                }
            ),
        ),
        _ => DoctorFinding::new_problem(
            DoctorCheck::NameResolution,
            format!(
                "{local_fqdn} does not resolve: the registration has been lost, or was refused"
            ),
        )
        .with_automatic_fix([RemedyAction::Reload]),
    }
}

/// Checks that Avahi uses the tunnel interface. Returns `None` if Avahi is not installed.
pub fn check_avahi(node_status: &NodeStatus) -> Option<DoctorFinding> {
    let avahi_config_text = std::fs::read_to_string(AVAHI_CONFIG_PATH).ok()?;
    let get_avahi_setting = |avahi_setting_key: &str| {
        avahi_config_text.lines().rev().find_map(|line| {
            Some(
                line.trim()
                    .strip_prefix(avahi_setting_key)?
                    .trim()
                    .strip_prefix('=')?
                    .trim(),
            )
        })
    };
    let interface_name = node_status.interface.as_str();
    let avahi_setting_lists_interface = |avahi_setting_key| {
        get_avahi_setting(avahi_setting_key)
            .filter(|avahi_interface_list_text| !avahi_interface_list_text.is_empty())
            .map(|avahi_interface_list_text| {
                avahi_interface_list_text
                    .split(',')
                    .any(|listed_interface_name| listed_interface_name.trim() == interface_name)
            })
    };
    let sed_script = if !node_status.local_node.lan_mode
        && !get_avahi_setting("allow-point-to-point")
            .is_some_and(|setting_value| setting_value.starts_with(['y', 'Y', '1']))
    {
        "/^allow-point-to-point/d; s/^\\[server\\]/&\\nallow-point-to-point=yes/".to_owned()
    } else if avahi_setting_lists_interface("deny-interfaces") == Some(true) {
        format!("/^deny-interfaces/s/{interface_name},\\?//")
    } else if avahi_setting_lists_interface("allow-interfaces") == Some(false) {
        format!("s/^allow-interfaces *=/&{interface_name},/")
    } else {
        return Some(DoctorFinding::new_ok(
            DoctorCheck::Avahi,
            format!("Avahi may use {interface_name}"),
        ));
    };
    let doctor_finding = DoctorFinding::new_note(
        DoctorCheck::Avahi,
        format!(
            "Avahi ignores {interface_name}, so .local names and services do not cross the mesh"
        ),
    );
    Some(
        doctor_finding.with_action(RemedyAction::from_system_command(format!(
            "sudo sed -i '{sed_script}' {AVAHI_CONFIG_PATH} && sudo systemctl restart avahi-daemon"
        ))),
    )
}

pub fn check_off_mesh_groups(
    node_status: &NodeStatus,
    host_network_state: &HostNetworkState,
) -> Option<DoctorFinding> {
    let off_mesh_group_list =
        off_mesh_groups::find_off_mesh_groups(&node_status.interface, host_network_state);
    let detail_message = off_mesh_groups::describe_off_mesh_groups(
        &off_mesh_group_list,
        &node_status.interface,
        node_status.local_node.lan_mode,
    )?;
    let doctor_finding = DoctorFinding::new_note(DoctorCheck::OffMeshGroups, detail_message);
    Some(if node_status.local_node.lan_mode {
        doctor_finding
    } else {
        doctor_finding.with_action(RemedyAction::set_config("lan_mode", true))
    })
}

pub fn check_multicast_routes(
    node_status: &NodeStatus,
    daemon_diagnostics: &DaemonDiagnostics,
    host_network_state: &HostNetworkState,
) -> DoctorFinding {
    // Connecting a UDP socket sends nothing, and reveals the source address that the route selects.
    let is_routed_outside_mesh = |prefix: &&IpNet| {
        let source_address_result =
            UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).and_then(|socket| {
                socket
                    .connect((prefix.addr(), 9))
                    .and_then(|()| socket.local_addr())
            });
        prefix.addr().is_ipv4()
            && source_address_result
                .is_ok_and(|source_address| source_address.ip() != node_status.local_node.ipv4)
    };
    let is_mesh_group_route = |prefix: &&IpNet| {
        daemon_diagnostics
            .config
            .iter_multicast_routes()
            .any(|route_prefix| route_prefix.contains(*prefix))
    };
    match host_network_state
        .routed_prefixes
        .iter()
        .filter(is_mesh_group_route)
        .find(is_routed_outside_mesh)
    {
        Some(prefix) => DoctorFinding::new_problem(
            DoctorCheck::Multicast,
            format!("another route takes {prefix} away from the mesh"),
        )
        .with_automatic_fix([RemedyAction::from_system_command(
            os::format_route_removal_command(*prefix),
        )]),
        None => DoctorFinding::new_ok(
            DoctorCheck::Multicast,
            format!(
                "the groups in `multicast_routes` go to {}",
                node_status.interface
            ),
        ),
    }
}
