//! Determines which multicast packets must be encrypted end to end: all of them if the network has
//! a policy, and otherwise those to groups that `hopvine seal` has marked as encrypted.

use std::net::IpAddr;

use crate::drop::DropReason;
use crate::ip::packet::{self, IpPacketInfo};
use crate::roster::Roster;
use crate::roster::membership::LocalMembership;
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;
use crate::wire::sealed;

/// Returns whether this node encrypts the multicast packets that it sends to `destination`.
pub fn is_sealed_group(membership: &LocalMembership, destination: IpAddr) -> bool {
    membership.policy_state.has_policy() || has_seal_record(membership, destination)
}

fn has_seal_record(membership: &LocalMembership, destination: IpAddr) -> bool {
    let sealed_groups = &membership.sealed_group_prefixes;
    sealed_groups.contains_group(destination)
        || packet::get_destination_group(
            destination,
            membership.roster.network_definition.ipv4_range,
        )
        .is_some_and(|group| sealed_groups.contains_group(group))
}

/// Rejects a plaintext multicast packet that `originator_id` should have encrypted. The check is
/// repeated on transmission, because a packet may have been queued or cached before the group's
/// encryption or the policy took effect.
pub fn reject_unsealed_packet(
    membership: &LocalMembership,
    originator_id: NodeId,
    packet_info: &IpPacketInfo,
    packet_bytes: &[u8],
) -> Result<(), DropReason> {
    let is_allowed = packet_info.get_ports(packet_bytes)
        == Some(sealed::SEALED_ENCAPSULATION_PORTS)
        || !has_seal_record(membership, packet_info.destination)
            && (!membership.policy_state.has_policy()
                || is_exempt_from_sealing(&membership.roster, originator_id));
    is_allowed.ok_or(DropReason::Unsealed)
}

/// Returns whether `member_id` has advertised, in a signed record, that its release does not
/// encrypt every group under a policy, and the network still admits such members.
pub fn is_exempt_from_sealing(roster: &Roster, member_id: NodeId) -> bool {
    let features = roster.get_advertised_features(member_id);
    features.is_some_and(|features| !features.contains(FeatureSet::POLICY_SEALING))
        && !roster.requires_features(FeatureSet::POLICY_SEALING)
}
