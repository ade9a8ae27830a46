//! The `doctor` checks of connectivity to other members.

use std::collections::BTreeSet;

use super::finding::{DoctorCheck, DoctorFinding};
use crate::api::remedy::{Remedy, RemedyAction};
use crate::api::report::NodeStatus;
use crate::api::response::{DaemonDiagnostics, MeshTopology};
use crate::os::HostNetworkState;
use crate::roster::name::Name;
use crate::wire::address::{PeerAddress, TransportScheme};
use crate::wire::frame::MAX_DATAGRAM_LEN;

pub fn check_daemon(
    node_status: &NodeStatus,
    daemon_diagnostics: &DaemonDiagnostics,
) -> DoctorFinding {
    let daemon_version = &node_status.local_node.version;
    let installed_version = env!("CARGO_PKG_VERSION");
    let batching_description =
        if daemon_diagnostics.udp_segmentation && daemon_diagnostics.tun_coalescing {
            "in batches"
        } else {
            "singly"
        };
    let interface_status_text = match node_status.interface.as_str() {
        "" => "with no interface".to_owned(),
        interface_name => format!("on {interface_name}"),
    };
    if daemon_version == installed_version {
        DoctorFinding::new_ok(
            DoctorCheck::Daemon,
            format!(
                "{daemon_version} is running {interface_status_text}, moving packets {batching_description}"
            ),
        )
    } else {
        DoctorFinding::new_note(
            DoctorCheck::Daemon,
            format!("the daemon is {daemon_version}, but {installed_version} is installed"),
        )
        .with_action(RemedyAction::Restart)
    }
}

pub fn check_peer_reachability(
    node_status: &NodeStatus,
    mesh_topology: &MeshTopology,
) -> DoctorFinding {
    let reachable_node_count = mesh_topology
        .nodes
        .iter()
        .filter(|topology_node| !topology_node.is_local && topology_node.version.is_some())
        .count();
    match node_status.peers.len() {
        0 => DoctorFinding::new_note(DoctorCheck::Peers, "there are no other members yet")
            .with_action(RemedyAction::Invite),
        _ if reachable_node_count == 0 => DoctorFinding::new_problem(
            DoctorCheck::Peers,
            "no other member is in reach. If a member is running on another network, give its address",
        )
        .with_action(RemedyAction::set_config("peers", "HOST:PORT")),
        peer_count => DoctorFinding::new_ok(DoctorCheck::Peers, format!("{reachable_node_count} of {peer_count} in reach")),
    }
}

/// Checks whether UDP reaches members beyond the LAN. Returns `None` if the node dials no address
/// beyond its LAN.
pub fn check_udp_connectivity(
    node_status: &NodeStatus,
    daemon_diagnostics: &DaemonDiagnostics,
) -> Option<DoctorFinding> {
    let find_mode_report = |special_mode_kind: &str| {
        node_status
            .modes
            .iter()
            .find(|operating_mode_note| operating_mode_note.kind == special_mode_kind)
    };
    if let Some(operating_mode) = find_mode_report("websocket") {
        return Some(DoctorFinding::new_note(
            DoctorCheck::Udp,
            format!("this network may block UDP: {}", operating_mode.detail),
        ));
    }
    let is_linked = |member_name: &Name| {
        node_status
            .peers
            .iter()
            .any(|peer_status| peer_status.linked && *peer_status.name == member_name.to_string())
    };
    let (member_name, dialled_address) = daemon_diagnostics.dialled_addresses.first()?;
    if !daemon_diagnostics.reflexive_addresses.is_empty()
        || daemon_diagnostics
            .dialled_addresses
            .iter()
            .any(|(member_name, _)| member_name.as_ref().is_some_and(is_linked))
    {
        return Some(DoctorFinding::new_ok(
            DoctorCheck::Udp,
            "it reaches members beyond this LAN",
        ));
    }
    // If the node has a linked neighbour, the failure is only a note, because the user may know
    // that there is no Internet access.
    let build_finding = if node_status
        .peers
        .iter()
        .any(|peer_status| peer_status.linked)
    {
        DoctorFinding::new_note
    } else {
        DoctorFinding::new_problem
    };
    let hub_description = member_name.as_ref().map_or_else(
        || format!("the member at {}", dialled_address.host),
        ToString::to_string,
    );
    let is_dialled_by_name = (daemon_diagnostics.dialled_addresses.iter())
        .any(|(_, address)| address.to_socket_address().is_none());
    let move_hint = if is_dialled_by_name {
        "check that its DNS name has the new address"
    } else {
        "add its new address to `peers`, and set `advertise_endpoints` on it"
    };
    let udp_failure_message = format!(
        "{hub_description} does not answer by UDP. If it has moved, {move_hint}. If it is running at {}, this network blocks UDP or has no Internet access",
        dialled_address.host
    );
    if daemon_diagnostics
        .dialled_addresses
        .iter()
        .any(|(_, address)| address.uses_stream_transport())
    {
        let websocket_failure = find_mode_report("websocket_failed").map_or(
            "its WebSocket does not answer either",
            |operating_mode_note| &operating_mode_note.detail,
        );
        let doctor_finding = build_finding(
            DoctorCheck::Udp,
            format!("{udp_failure_message}; {websocket_failure}"),
        );
        // The WebSocket failure messages that contain these strings already include a remedy, and
        // an HTTP proxy would not help.
        let has_other_websocket_cause = ["a web server answered", "`peers`"]
            .iter()
            .any(|cause_substring| websocket_failure.contains(cause_substring));
        return Some(
            if daemon_diagnostics.config.proxy.is_some() || has_other_websocket_cause {
                doctor_finding
            } else {
                doctor_finding.with_action(RemedyAction::set_config("proxy", "http://HOST:PORT"))
            },
        );
    }
    let websocket_address = PeerAddress {
        scheme: TransportScheme::Wss,
        port: 443,
        ..dialled_address.clone()
    };
    let peer_address_texts: Vec<String> = daemon_diagnostics
        .config
        .peers
        .iter()
        .chain([&websocket_address])
        .map(ToString::to_string)
        .collect();
    let detail_message = format!(
        "{udp_failure_message}. A WebSocket would avoid UDP. This node cannot learn of it while disconnected, so the command below sets its address"
    );
    let websocket_listener_remedy = Remedy::new(
        "start a listener",
        RemedyAction::set_config("websocket_port", 443),
    )
    .on_remote_node(hub_description);
    Some(
        build_finding(DoctorCheck::Udp, detail_message)
            .with_detail_remedies([websocket_listener_remedy])
            .with_action(RemedyAction::set_config(
                "peers",
                peer_address_texts.join(","),
            )),
    )
}

/// Checks the NAT's behaviour. If two members observe this node at different ports, the NAT uses a
/// different mapping for each destination.
pub fn check_nat(
    node_status: &NodeStatus,
    daemon_diagnostics: &DaemonDiagnostics,
    host_network_state: &HostNetworkState,
) -> DoctorFinding {
    let is_local_interface_address = |address| {
        host_network_state
            .interfaces
            .iter()
            .flat_map(|interface| &interface.addresses)
            .any(|interface_address| interface_address.addr() == address)
    };
    let nat_address_reports: Vec<_> = daemon_diagnostics
        .reflexive_addresses
        .iter()
        .filter(|(_, observed_address)| {
            !is_local_interface_address(observed_address.ip()) && observed_address.is_ipv4()
        })
        .collect();
    let external_addresses: BTreeSet<_> = nat_address_reports
        .iter()
        .map(|(_, observed_address)| *observed_address)
        .collect();
    let listen_port = node_status.local_node.listen_port;
    let port_forwarding_advice = format!(
        "Turn on PCP, NAT-PMP or UPnP on the router, or forward UDP port {listen_port} to this machine"
    );
    if let Some(address) = daemon_diagnostics.router_private_address {
        return DoctorFinding::new_note(
            DoctorCheck::Nat,
            format!(
                "the router's own outside address, {address}, is behind another NAT, such as a carrier's. No port that it forwards is reachable from the Internet, so traffic to members behind other NATs may stay relayed"
            ),
        );
    }
    match (
        daemon_diagnostics.mapped_address,
        external_addresses.first(),
    ) {
        (Some(mapped_address), _) => DoctorFinding::new_ok(
            DoctorCheck::Nat,
            format!("the router maps {mapped_address} to this node"),
        ),
        (None, None) if daemon_diagnostics.reflexive_addresses.is_empty() => {
            DoctorFinding::new_note(
                DoctorCheck::Nat,
                "not checked, as no member beyond this LAN is linked",
            )
        }
        (None, None) => DoctorFinding::new_ok(
            DoctorCheck::Nat,
            "none: members see this node at its own address",
        ),
        (None, Some(_)) if external_addresses.len() > 1 => {
            let doctor_finding = DoctorFinding::new_note(
                DoctorCheck::Nat,
                format!(
                    "the NAT picks a new port for each destination, so traffic to members behind other NATs stays relayed. {port_forwarding_advice}"
                ),
            );
            if daemon_diagnostics.config.port_mapping {
                doctor_finding
            } else {
                doctor_finding.with_action(RemedyAction::set_config("port_mapping", true))
            }
        }
        (None, Some(observed_address)) if nat_address_reports.len() > 1 => DoctorFinding::new_ok(
            DoctorCheck::Nat,
            format!("the NAT keeps one port, {observed_address}, so direct links can be made"),
        ),
        (None, Some(observed_address)) if observed_address.port() == listen_port => {
            DoctorFinding::new_ok(
                DoctorCheck::Nat,
                format!(
                    "the NAT has kept this node's port, {observed_address}, so direct links are likely"
                ),
            )
        }
        (None, Some(observed_address)) => DoctorFinding::new_note(
            DoctorCheck::Nat,
            format!(
                "the NAT has changed this node's port, to {observed_address}. If traffic stays relayed, it picks one for each destination. {port_forwarding_advice}"
            ),
        ),
    }
}

pub fn check_path_mtu(node_status: &NodeStatus) -> DoctorFinding {
    let low_mtu_peers = node_status.peers.iter().filter_map(|peer_status| {
        Some((
            peer_status.path_mtu.filter(|mtu| *mtu < MAX_DATAGRAM_LEN)?,
            peer_status,
        ))
    });
    match low_mtu_peers
        .min_by_key(|(mtu, _)| *mtu)
        .and_then(|(mtu, peer)| Some((mtu, &peer.name, peer.endpoint?)))
    {
        None => DoctorFinding::new_ok(
            DoctorCheck::PathMtu,
            "no direct link needs packets to be fragmented",
        ),
        Some((mtu, peer_name, endpoint)) => {
            let detail_message = format!(
                "the path to {peer_name} carries only {mtu} bytes a datagram, so large packets are fragmented, which is slower. This command finds the link with the low MTU"
            );
            DoctorFinding::new_note(DoctorCheck::PathMtu, detail_message).with_action(
                RemedyAction::from_system_command(format!("tracepath {}", endpoint.ip())),
            )
        }
    }
}

pub fn check_peer_versions(node_status: &NodeStatus) -> DoctorFinding {
    let peers_missing_features = node_status
        .peers
        .iter()
        .filter(|peer_status| !peer_status.missing_features.is_empty());
    let rejected_peer_names: Vec<_> = peers_missing_features
        .map(|peer_status| peer_status.name.as_str())
        .collect();
    let compatibility_text = match &rejected_peer_names[..] {
        [] => "They work together".to_owned(),
        peer_names => format!("The network refuses {}", peer_names.join(", ")),
    };
    let peers_with_other_versions = node_status.peers.iter().filter_map(|peer_status| {
        let peer_software_version = peer_status.version.as_ref()?;
        (*peer_software_version != node_status.local_node.version)
            .then_some((&peer_status.name, peer_software_version))
    });
    match peers_with_other_versions
        .map(|(peer_name, version)| format!("{peer_name} runs {version}"))
        .collect::<Vec<_>>()
        .join(", ")
    {
        version_list if version_list.is_empty() => DoctorFinding::new_ok(
            DoctorCheck::Versions,
            format!("every member runs {}", node_status.local_node.version),
        ),
        version_list => DoctorFinding::new_note(
            DoctorCheck::Versions,
            format!(
                "{version_list}, and this node {}. {compatibility_text}; upgrade the older, then restart it",
                node_status.local_node.version
            ),
        )
        .with_action(RemedyAction::Restart),
    }
}
