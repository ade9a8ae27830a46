//! The decision on a join request, and the payload of an accepting join response.

use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;
use crate::roster::policy_state::LocalPolicyState;
use crate::roster::record::{ROOT_SIGNER_ID, RecordBody};
use crate::wire::NodeId;
use crate::wire::bytes::WireWriter;
use crate::wire::features::FeatureSet;
use crate::wire::mesh_key::RotatedMeshKey;

/// The maximum length of a join response's payload. With the frame type and the overhead of Noise,
/// a payload of this length fits IPv6's minimum MTU.
const MAX_JOIN_RESPONSE_PAYLOAD_LEN: usize = 1232 - 1 - 48;
pub(super) const JOIN_ACCEPTED: u8 = 0;
/// Values of the byte in an accepting join response that says whether the network has a policy.
pub(super) const POLICY_FLAG_ABSENT: u8 = 0;
pub(super) const POLICY_FLAG_PRESENT: u8 = 1;

pub struct JoinDecision {
    pub joiner_id: NodeId,
    /// The join response datagram to send to the joiner.
    pub response_datagram: Vec<u8>,
    /// The records that the join request added to the roster.
    pub added_records: Vec<Vec<u8>>,
    /// If the joiner was refused for lacking required features, the joiner's name and the missing
    /// features.
    pub outdated_joiner: Option<(Name, FeatureSet)>,
}

impl LocalMembership {
    /// Writes the payload of the join response that accepts the member `joiner_id`.
    pub(super) fn write_join_acceptance(&self, joiner_id: NodeId, response_payload: &mut Vec<u8>) {
        let network_record = (self.roster.iter_records())
            .find(|roster_record| matches!(roster_record.body, RecordBody::Network(_)));
        let mut encoded_records = self.roster.get_credentials(joiner_id);
        encoded_records.extend(network_record.map(|roster_record| roster_record.bytes().to_vec()));
        response_payload
            .put_u8(JOIN_ACCEPTED)
            .put_bytes(self.roster.root_public_key.as_bytes())
            .put_bytes(&*self.initial_mesh_key)
            .put_list(&encoded_records, |output_buffer, roster_record| {
                output_buffer.put_u16_prefixed(roster_record)
            });
        self.write_policy_and_key_state(response_payload);
    }

    /// Appends to a join response the serial and signer of the network's policy, the list of
    /// encrypted multicast groups, and the rotated mesh key. An inviter that does not know whether
    /// the network has a policy appends nothing.
    fn write_policy_and_key_state(&self, response_payload: &mut Vec<u8>) {
        match (&self.policy_state, self.roster.signed_policy()) {
            (LocalPolicyState::Unknown, _) => return,
            (LocalPolicyState::Announced { serial, signer }, _) => response_payload
                .put_u8(POLICY_FLAG_PRESENT)
                .put_u64(*serial)
                .put_u64(*signer),
            (LocalPolicyState::Text(policy_text), _) if policy_text.is_empty() => {
                response_payload.put_u8(POLICY_FLAG_ABSENT)
            }
            (_, Some(policy)) => response_payload
                .put_u8(POLICY_FLAG_PRESENT)
                .put_u64(policy.serial_number)
                .put_node_id(policy.signer_id),
            // The policy is void because its signer was revoked, so the joiner waits for any policy
            // that replaces it.
            (_, None) => response_payload
                .put_u8(POLICY_FLAG_PRESENT)
                .put_u64(0)
                .put_node_id(ROOT_SIGNER_ID),
        };
        self.sealed_group_prefixes.write(response_payload);
        // Without the rotated mesh key, the joiner would use the initial mesh key, which former
        // members have, until its first link is established.
        if let Some(rotated_key) = self.mesh_key_ring.get_current_key()
            && self
                .roster
                .list_members_without_key_rotation()
                .next()
                .is_none()
            && response_payload.len() + RotatedMeshKey::LEN <= MAX_JOIN_RESPONSE_PAYLOAD_LEN
        {
            response_payload.put_bytes(&rotated_key.to_bytes());
        }
    }
}
