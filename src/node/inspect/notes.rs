//! Detects the node's unusual operating modes, which `status` shows as notes.

use crate::api::note::OperatingModeNote;
use crate::link::TransportKind;
use crate::node::Node;
use crate::wire::frame::MAX_DATAGRAM_LEN;

impl Node {
    pub(super) fn list_notes(&self) -> Vec<OperatingModeNote> {
        let mut status_notes = self.list_link_notes();
        status_notes.extend(self.roster().list_orphans().map(|orphaned_member| {
            OperatingModeNote::OrphanedMember {
                member: orphaned_member.name.to_string(),
                admin: self.get_node_name(orphaned_member.signer_id),
            }
        }));
        status_notes.extend(self.check_deferred_key_rotation());
        status_notes
    }

    fn list_link_notes(&self) -> Vec<OperatingModeNote> {
        let links_view = self.link_layer.links_view();
        let mut status_notes = Vec::new();
        for neighbour_id in self.link_layer.neighbours().keys() {
            let Some(link_report) = links_view.get_link_report(*neighbour_id) else {
                continue;
            };
            let get_neighbour_name = || self.get_node_name(*neighbour_id);
            if matches!(
                link_report.path_endpoint.transport_kind,
                TransportKind::DialledWebSocket(_)
            ) {
                let dialled_address = links_view.find_dialled_address(link_report.path_endpoint);
                status_notes.push(OperatingModeNote::Websocket {
                    member: get_neighbour_name(),
                    address: dialled_address.map(|dialled_address| dialled_address.to_string()),
                });
            }
            if link_report.queued_packet_count > 0 {
                status_notes.push(OperatingModeNote::FullUplink {
                    member: get_neighbour_name(),
                });
            }
            if link_report.is_paced {
                status_notes.push(OperatingModeNote::Paced {
                    member: get_neighbour_name(),
                });
            } else if link_report.is_radio {
                status_notes.push(OperatingModeNote::Radio {
                    member: get_neighbour_name(),
                });
            }
            if let Some(path_mtu) = link_report
                .path_mtu
                .filter(|path_mtu| *path_mtu < MAX_DATAGRAM_LEN)
            {
                status_notes.push(OperatingModeNote::NarrowPath {
                    member: get_neighbour_name(),
                    path_mtu,
                });
            }
        }
        status_notes
    }

    /// Returns a note while members of an older release prevent the rotation of a mesh key that a
    /// former member knows.
    fn check_deferred_key_rotation(&self) -> Option<OperatingModeNote> {
        self.roster().compute_exclusion_digest()?;
        let outdated_member_names = self.roster().list_members_without_key_rotation();
        let outdated_members: Vec<String> =
            outdated_member_names.map(ToString::to_string).collect();
        (!outdated_members.is_empty())
            .then_some(OperatingModeNote::MeshKeyRotationDeferred { outdated_members })
    }
}
