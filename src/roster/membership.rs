//! A node's membership state: its keys, the roster and the invites that it has issued.

use std::collections::BTreeMap;

use ed25519_dalek::SigningKey;
use ipnet::Ipv4Net;

use super::Roster;
use super::conflicts::LocalRosterChangeLog;
use super::invite::{FreedNames, Invite, InvitePrivileges};
use super::keys::{NodeIdentity, PublicKeys, derive_node_id};
use super::mesh_key::MeshKeyRing;
use super::name::Name;
use super::policy_history::PolicyHistory;
use super::policy_state::{LocalPolicyState, RestoreState};
use super::record::{
    MAX_GRANT_TAGS, MemberGrant, NetworkDefinition, ROOT_SIGNER_ID, RecordBody, RosterRecord,
};
use super::seals::SealedGroupPrefixes;
use super::stamp::RecordStamp;
use crate::crypto::{SecretKeyBytes, SecureRng};
use crate::wire::NodeId;
use crate::wire::features::FeatureSet;

#[derive(Clone)]
pub struct LocalMembership {
    pub local_identity: NodeIdentity,
    /// The initial mesh key, held by every node that has ever joined. The key hides beacons and
    /// handshakes from non-members, but does not grant membership.
    pub initial_mesh_key: SecretKeyBytes,
    /// The rotated mesh keys that have replaced the initial `mesh_key`. Former members do not have
    /// these keys.
    pub mesh_key_ring: MeshKeyRing,
    /// The network's root signing key. Only the founder has it, unless the founder has removed it
    /// from its node.
    pub root_key: Option<SigningKey>,
    /// A root key supplied for the invites that need it, and held in memory until those invites are
    /// closed. The key is never persisted.
    pub temporary_root_key: Option<SigningKey>,
    /// Whether `root_key` was supplied for the current command only.
    pub is_root_key_temporary: bool,
    pub roster: Roster,
    pub invites: Vec<Invite>,
    pub freed_names: FreedNames,
    pub policy_state: LocalPolicyState,
    pub sealed_group_prefixes: SealedGroupPrefixes,
    pub local_change_log: LocalRosterChangeLog,
    pub policy_history: PolicyHistory,
    /// For each node id with a void admission, the Unix time in milliseconds at which this node
    /// first found the admission void.
    pub void_admission_times: BTreeMap<u64, u64>,
    /// For each unconfirmed member, and each member whose admission recently arrived after its
    /// invite had expired, the Unix time in milliseconds at which this node received the admission.
    pub admission_arrival_times: BTreeMap<u64, u64>,
    /// Set on a node that was restored from a backup, until its roster is confirmed.
    pub restore_state: Option<RestoreState>,
}

impl LocalMembership {
    /// Creates a membership with no invites and an unknown policy state.
    pub fn new(
        local_identity: NodeIdentity,
        mesh_key: SecretKeyBytes,
        root_key: Option<SigningKey>,
        roster: Roster,
    ) -> Self {
        Self {
            local_identity,
            initial_mesh_key: mesh_key,
            mesh_key_ring: MeshKeyRing::default(),
            root_key,
            roster,
            temporary_root_key: None,
            is_root_key_temporary: false,
            void_admission_times: BTreeMap::new(),
            admission_arrival_times: BTreeMap::new(),
            invites: Vec::new(),
            freed_names: FreedNames::new(),
            policy_state: LocalPolicyState::Unknown,
            sealed_group_prefixes: SealedGroupPrefixes::default(),
            local_change_log: LocalRosterChangeLog::default(),
            policy_history: PolicyHistory::default(),
            restore_state: None,
        }
    }

    /// Like [`create_network_at`](Self::create_network_at), for a network that is not persisted and
    /// so needs no creation time.
    pub fn create_network(
        network_name: Name,
        ipv4_range: Ipv4Net,
        founder_name: Name,
        rng: &mut SecureRng,
    ) -> Self {
        Self::create_network_at(network_name, ipv4_range, founder_name, 0, rng)
    }

    /// Creates a network with this node as its founder. `unix_millis` is the creation time.
    pub fn create_network_at(
        network_name: Name,
        ipv4_range: Ipv4Net,
        founder_name: Name,
        unix_millis: u64,
        rng: &mut SecureRng,
    ) -> Self {
        let root_key = SigningKey::from_bytes(&rng.generate_secret());
        let local_identity = NodeIdentity::from_seed(rng.generate_secret());
        let network_record = RosterRecord::sign_stamped(
            &RecordBody::Network(NetworkDefinition {
                name: network_name,
                ipv4_range,
            }),
            Some(RecordStamp::new(local_identity.node_id, unix_millis)),
            ROOT_SIGNER_ID,
            &root_key,
            &root_key.verifying_key(),
        );
        let roster = Roster::from_records(
            root_key.verifying_key(),
            local_identity.node_id,
            &[network_record],
        );
        let roster = roster.expect("the root key has just signed this record");
        let mut membership = Self::new(
            local_identity,
            rng.generate_secret(),
            Some(root_key),
            roster,
        );
        membership.roster.set_clock(unix_millis);
        membership.policy_state = LocalPolicyState::without_policy();
        let node_public_keys = membership.local_identity.public_keys();
        let founder_record = membership.sign_member_record(
            node_public_keys,
            founder_name,
            &InvitePrivileges {
                admin: true,
                ..InvitePrivileges::default()
            },
            0,
        );
        let founder_record_bytes = founder_record.expect("a new range has a free address");
        let feature_requirement_record =
            membership.sign_record(&RecordBody::RequiredFeatures(FeatureSet::all_supported()));
        membership
            .roster
            .merge_records(&[founder_record_bytes, feature_requirement_record]);
        membership
    }

    /// Signs a member record for `node_public_keys` and `member_name`. Returns `None` if the
    /// network has no free IPv4 address.
    pub fn sign_member_record(
        &self,
        node_public_keys: PublicKeys,
        member_name: Name,
        invite_privileges: &InvitePrivileges,
        now_unix_seconds: u64,
    ) -> Option<Vec<u8>> {
        let member_grant = self.build_member_grant(
            node_public_keys,
            member_name,
            invite_privileges,
            now_unix_seconds,
        )?;
        Some(self.sign_record(&RecordBody::Member(member_grant.into())))
    }

    pub(super) fn build_member_grant(
        &self,
        node_public_keys: PublicKeys,
        member_name: Name,
        invite_privileges: &InvitePrivileges,
        now_unix_seconds: u64,
    ) -> Option<MemberGrant> {
        let node_id = derive_node_id(&node_public_keys);
        let replaced_member = invite_privileges.replaces.and_then(|replaced_member_id| {
            self.roster
                .get_current_or_former_member(NodeId(replaced_member_id))
        });
        Some(MemberGrant {
            node_id,
            public_keys: node_public_keys,
            name: member_name,
            ipv4: replaced_member
                .map(|member| member.ipv4)
                .or(invite_privileges.ipv4)
                .or_else(|| self.roster.find_free_address(node_id))?,
            is_admin: invite_privileges.admin,
            enrolment_order: self.roster.iter_all_members().len() as u32,
            expires_at_unix_seconds: invite_privileges
                .compute_member_expiry(now_unix_seconds)
                .or(replaced_member.and_then(|member| member.expires_at)),
            invite_id: None,
            tags: replaced_member
                .map_or(&invite_privileges.tags, |member| &member.tags)
                .iter()
                .take(MAX_GRANT_TAGS)
                .cloned()
                .collect(),
        })
    }

    pub fn get_local_member(&self) -> &super::Member {
        self.roster
            .get_current_or_former_member(self.local_identity.node_id)
            .expect("a roster always retains the local node's member record")
    }
}
