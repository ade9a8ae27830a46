//! The `doctor` check for a Wi-Fi access point that isolates its clients.

use super::finding::{DoctorCheck, DoctorFinding};
use crate::api::remedy::RemedyAction;
use crate::api::report::PeerStatus;
use crate::daemon::wifi::ssid::is_hopvine_ssid;
use crate::os::wifi::isolation::{find_associated_ssid, probe_client_isolation};
use crate::os::{HostInterface, HostNetworkState};

/// Probes each access point through which none of `peers` is linked. A member's hotspot is skipped,
/// because its host relays for its stations.
pub fn check_client_isolation(
    host_network_state: &HostNetworkState,
    peer_statuses: &[PeerStatus],
) -> Vec<DoctorFinding> {
    let check_interface = |interface: &HostInterface| {
        let ssid = find_associated_ssid(interface).filter(|ssid| !is_hopvine_ssid(ssid))?;
        let has_linked_peer = (peer_statuses
            .iter()
            .filter(|peer_status| peer_status.linked))
        .filter_map(|peer_status| peer_status.endpoint)
        .any(|endpoint| {
            interface
                .addresses
                .iter()
                .any(|interface_subnet| interface_subnet.contains(&endpoint.ip()))
        });
        if has_linked_peer || !probe_client_isolation(interface)? {
            return None;
        }
        let finding_detail = format!(
            "the access point of {:?} on {} did not repeat this machine's broadcasts, so it probably isolates its clients, as in many hotels. Members on it cannot find each other. Turn off client isolation there, or run this on each laptop",
            String::from_utf8_lossy(&ssid),
            interface.name
        );
        let has_no_links = !peer_statuses.is_empty()
            && !peer_statuses.iter().any(|peer_status| peer_status.linked);
        let create_doctor_finding = if has_no_links {
            DoctorFinding::new_problem
        } else {
            DoctorFinding::new_note
        };
        Some(
            create_doctor_finding(DoctorCheck::Wifi, finding_detail)
                .with_action(RemedyAction::WifiUp),
        )
    };
    host_network_state
        .interfaces
        .iter()
        .filter_map(check_interface)
        .collect()
}
