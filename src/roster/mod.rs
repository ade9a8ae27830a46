//! The roster: a set of signed records, and the members, routes and policy that they define.
//!
//! The set only grows, except that records that can never take effect again are removed: those
//! superseded by a higher serial, and those whose signer has been revoked. Every node removes the
//! same records.

pub mod address;
pub mod admin;
pub mod admission_request;
mod clock;
mod confirmation;
pub mod conflicts;
mod delta;
mod demotions;
pub mod enrol;
mod incremental;
pub mod invite;
mod invite_index;
pub mod invite_records;
mod issuing;
pub mod keys;
pub mod local_state;
mod member;
pub mod member_update;
pub mod membership;
pub mod mesh_key;
pub mod name;
mod orphans;
pub mod ownership;
pub mod pairing;
pub mod pairing_code;
mod persistent_map;
pub mod policy;
pub mod policy_annex;
pub mod policy_diff;
pub mod policy_history;
pub mod policy_state;
mod port_set;
pub mod published_invites;
mod readmit;
pub mod receipt;
pub mod record;
pub mod requirements;
mod restored;
mod retained;
pub mod revoke;
pub mod roles;
pub mod seals;
pub mod stamp;
pub mod subnet;
mod sync;
#[cfg(test)]
pub(crate) mod tests;
pub mod token;
mod view;
mod voided_records;

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use ed25519_dalek::VerifyingKey;
use ipnet::{IpNet, Ipv6Net};

use crate::wire::address::PeerAddress;
use crate::wire::sync::{RecordIdRange, WideDigest};
use crate::wire::{MeshPrefix, NodeId, WireParseError};
use clock::RosterClock;
use name::Name;
use orphans::OrphanedMembers;
use persistent_map::PersistentMap;
use receipt::RevocationReceipt;
use record::{
    NetworkDefinition, NodeAdvertisement, ROOT_SIGNER_ID, RecordBody, RosterRecord,
    compute_record_id,
};
use retained::RetainedRevocations;
use view::RosterView;

pub use delta::RosterDelta;
pub use member::{Member, MembershipStatus, UnconfirmedAdmissionState};
pub use sync::{RosterDigest, pack_records};
pub use view::SignedPolicy;

pub type MemberMap = PersistentMap<NodeId, Member>;

const MAX_ROSTER_RECORDS: usize = 16_384;
/// Capacity beyond `MAX_ROSTER_RECORDS` that only the root key may use, so that the founder can revoke an
/// admin who has filled the roster.
const ROOT_KEY_RESERVED_RECORDS: usize = 4096;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecordRejection {
    #[error("a record is malformed: {0}")]
    Malformed(#[from] WireParseError),
    #[error("a record is not signed by an admin of this network")]
    Unauthorised,
    #[error("the roster is full")]
    RosterFull,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RecordSource {
    Unverified,
    /// This node's state files, which have the same protection as its secret keys.
    LocalStorage,
}

impl RecordSource {
    /// Returns `false` for a stored record of the two kinds that each member has, whose signatures
    /// would dominate the time to load a large roster. The signer's authority is always checked.
    fn needs_signature_check(self, record_body: &RecordBody) -> bool {
        match record_body {
            RecordBody::Member(grant) if !grant.is_admin => self == Self::Unverified,
            RecordBody::NodeAdvertisement { .. } => self == Self::Unverified,
            _ => true,
        }
    }
}

#[derive(Clone)]
pub struct Roster {
    pub root_public_key: VerifyingKey,
    pub ipv6_prefix: MeshPrefix,
    pub network_definition: NetworkDefinition,
    /// The id of the node that owns this copy of the roster.
    local_node_id: NodeId,
    records_by_id: PersistentMap<u64, RosterRecord>,
    roster_digest: RosterDigest,
    change_digest: u64,
    top_level_digests: [WideDigest; RecordIdRange::CHILD_COUNT],
    /// The top-level id ranges whose digests are out of date.
    stale_digest_ranges: [bool; RecordIdRange::CHILD_COUNT],
    /// The changes since the last call of [`take_delta`](Self::take_delta).
    pending_delta: RosterDelta,
    /// Names that have been freed since the last call of
    /// [`take_freed_names`](Self::take_freed_names).
    freed_names: BTreeSet<Name>,
    orphaned_members: OrphanedMembers,
    retained_revocations: RetainedRevocations,
    voided_records: voided_records::VoidedRecords,
    clock: RosterClock,
    derived_view: RosterView,
}

impl Roster {
    /// Builds a roster from `encoded_records`, which may be in any order. All records must be
    /// valid, and one must be the network definition record.
    pub fn from_records(
        root_public_key: VerifyingKey,
        local_node_id: NodeId,
        encoded_records: &[Vec<u8>],
    ) -> Result<Self, RecordRejection> {
        let network_definition =
            encoded_records
                .iter()
                .find_map(|bytes| match RosterRecord::parse(bytes).ok()?.body {
                    RecordBody::Network(network_definition) => Some(network_definition),
                    _ => None,
                });
        let mut roster = Self {
            root_public_key,
            ipv6_prefix: keys::derive_mesh_ipv6_prefix(&root_public_key),
            network_definition: network_definition
                .ok_or(WireParseError("the network record is missing"))?,
            local_node_id,
            records_by_id: PersistentMap::default(),
            roster_digest: RosterDigest::default(),
            change_digest: 0,
            top_level_digests: Default::default(),
            stale_digest_ranges: Default::default(),
            pending_delta: RosterDelta::default(),
            freed_names: BTreeSet::new(),
            orphaned_members: OrphanedMembers::default(),
            retained_revocations: RetainedRevocations::default(),
            voided_records: Default::default(),
            clock: RosterClock::default(),
            derived_view: RosterView::default(),
        };
        roster
            .merge_records(encoded_records)
            .last_rejection
            .map_or(Ok(roster), Err)
    }

    /// Returns a copy of this roster whose local node is `local_node_id`.
    pub fn clone_for_node(&self, local_node_id: NodeId) -> Self {
        Self {
            local_node_id,
            ..self.clone()
        }
    }

    /// Adds those of `encoded_records` that are new and valid, and reports what was added or
    /// rejected.
    pub fn merge_records(&mut self, encoded_records: &[Vec<u8>]) -> MergeResult {
        self.merge_records_from(encoded_records, RecordSource::Unverified)
    }

    /// Like [`merge_records`](Self::merge_records), for records that this node stored from
    /// [`iter_records`](Self::iter_records), and so has verified before.
    pub fn merge_stored_records(&mut self, encoded_records: &[Vec<u8>]) -> MergeResult {
        self.merge_records_from(encoded_records, RecordSource::LocalStorage)
    }

    fn merge_records_from(
        &mut self,
        encoded_records: &[Vec<u8>],
        record_source: RecordSource,
    ) -> MergeResult {
        let mut merge_result = MergeResult::default();
        let mut parsed_roster_records = Vec::new();
        let mut revocation_receipts = Vec::new();
        for bytes in encoded_records
            .iter()
            .filter(|bytes| !self.records_by_id.contains_key(&compute_record_id(bytes)))
        {
            if let Ok(revocation_receipt) = RevocationReceipt::parse(bytes) {
                revocation_receipts.push(revocation_receipt);
                continue;
            }
            match RosterRecord::parse(bytes) {
                Ok(roster_record) => parsed_roster_records.push(roster_record),
                Err(error) => merge_result.last_rejection = Some(error.into()),
            }
        }
        // Records are merged in stages, because a signer's member record must be in force before
        // the records that it signed are verified.
        let local_node_id = self.local_node_id;
        let admits_local_node = |roster_record: &RosterRecord| matches!(&roster_record.body, RecordBody::Admission(admission) if admission.node_id == local_node_id);
        // A void invite is retained only together with the local admission, so that admission is
        // merged at the end of the invite's stage.
        let get_merge_stage = |roster_record: &RosterRecord| {
            roster_record.get_merge_stage() - u8::from(admits_local_node(roster_record))
        };
        let local_admission_invite_id = (parsed_roster_records.iter())
            .find(|roster_record| admits_local_node(roster_record))
            .map(|roster_record| roster_record.signer_id.0);
        // Revocations are sorted first, so that a record whose signer is revoked cannot supersede
        // another record of the same merge stage.
        parsed_roster_records.sort_by_key(|roster_record| {
            (
                get_merge_stage(roster_record),
                !matches!(roster_record.body, RecordBody::Revocation(_)),
                admits_local_node(roster_record),
            )
        });
        for merge_stage_roster_records in
            parsed_roster_records.chunk_by(|roster_record, next_record| {
                get_merge_stage(roster_record) == get_merge_stage(next_record)
            })
        {
            self.merge_stage_records(
                merge_stage_roster_records,
                record_source,
                local_admission_invite_id,
                &mut merge_result,
            );
        }
        merge_result.has_retained_void_records |=
            self.merge_revocation_receipts(revocation_receipts);
        self.update_digests();
        merge_result
            .added_encoded_records
            .retain(|bytes| self.records_by_id.contains_key(&compute_record_id(bytes)));
        merge_result
    }

    fn merge_stage_records(
        &mut self,
        merge_stage_roster_records: &[RosterRecord],
        record_source: RecordSource,
        local_admission_invite_id: Option<u64>,
        merge_result: &mut MergeResult,
    ) {
        let mut needs_view_rebuild = false;
        for roster_record in merge_stage_roster_records {
            if let Err(record_rejection) =
                self.validate_record(roster_record, record_source, local_admission_invite_id)
            {
                if self.insert_orphaned_member_record(roster_record) {
                    merge_result.has_retained_void_records = true;
                    self.pending_delta.has_new_void_records = true;
                }
                merge_result.last_rejection = Some(record_rejection);
            } else if !self.records_by_id.contains_key(&roster_record.record_id()) {
                self.records_by_id
                    .insert_mut(roster_record.record_id(), roster_record.clone());
                merge_result
                    .added_encoded_records
                    .push(roster_record.bytes().to_vec());
                self.invalidate_digest(roster_record.record_id());
                // The clock is 0 while stored records are loaded.
                if self.clock.unix_millis != 0
                    && !matches!(roster_record.body, RecordBody::NodeAdvertisement { .. })
                {
                    self.pending_delta
                        .added_record_ids
                        .insert(roster_record.record_id());
                }
                self.retained_revocations
                    .record_arrival(roster_record, self.clock.unix_millis);
                needs_view_rebuild = needs_view_rebuild || !self.apply_record(roster_record);
            }
        }
        if needs_view_rebuild {
            self.rebuild_view();
        }
    }

    /// Stores `revocation_receipts`, and returns whether the set of selected receipts changed.
    fn merge_revocation_receipts(&mut self, revocation_receipts: Vec<RevocationReceipt>) -> bool {
        let mut has_new_revocation_receipts = false;
        for revocation_receipt in revocation_receipts {
            has_new_revocation_receipts |=
                self.retained_revocations.insert_receipt(revocation_receipt);
        }
        let revocation_receipt_context =
            (self.derived_view).get_receipt_context(&self.root_public_key, self.local_node_id);
        let have_receipts_changed = has_new_revocation_receipts
            && self
                .retained_revocations
                .select_receipts(&revocation_receipt_context);
        if have_receipts_changed {
            self.rebuild_view();
        }
        have_receipts_changed
    }

    /// Adds the enrolment records among a handshake peer's `credentials`, and returns those that were
    /// added. No other record type is accepted from a node that has not yet proved its membership.
    pub fn merge_credentials(&mut self, credential_records: &[Vec<u8>]) -> Vec<Vec<u8>> {
        let new_records: Vec<_> = (credential_records.iter())
            .filter(|bytes| !self.records_by_id.contains_key(&compute_record_id(bytes)))
            .flat_map(|bytes| RosterRecord::parse(bytes))
            .collect();
        let admin_records: Vec<_> = (new_records.iter())
            .filter(|roster_record| {
                matches!(
                    roster_record.body,
                    RecordBody::Member(_) | RecordBody::Invite(_)
                )
            })
            .map(|roster_record| roster_record.bytes().to_vec())
            .collect();
        let mut added_records = self.merge_records(&admin_records).added_encoded_records;
        for roster_record in new_records {
            if self.accepts_admission_credential(&roster_record) {
                added_records.extend(
                    self.merge_records(&[roster_record.bytes().to_vec()])
                        .added_encoded_records,
                );
            }
        }
        added_records
    }

    /// Adds all of `encoded_records` atomically: if any is rejected, the roster is unchanged.
    pub fn merge_atomically(
        &mut self,
        encoded_records: &[Vec<u8>],
    ) -> Result<Vec<Vec<u8>>, RecordRejection> {
        let mut updated_roster = self.clone();
        let merge_result = updated_roster.merge_records(encoded_records);
        merge_result.last_rejection.map_or(Ok(()), Err)?;
        *self = updated_roster;
        Ok(merge_result.added_encoded_records)
    }

    /// Returns whether the roster has reached `MAX_ROSTER_RECORDS`. Only records signed by the root key
    /// can then be added.
    pub fn is_at_record_limit(&self) -> bool {
        self.records_by_id.size() >= MAX_ROSTER_RECORDS
    }

    /// Checks the signature and the authority of `roster_record`. The records that enrol the local
    /// node, among them the invite `local_admission_invite_id`, are accepted even if they are void.
    fn validate_record(
        &self,
        roster_record: &RosterRecord,
        record_source: RecordSource,
        local_admission_invite_id: Option<u64>,
    ) -> Result<(), RecordRejection> {
        if self.records_by_id.size()
            >= MAX_ROSTER_RECORDS
                + if roster_record.signer_id == ROOT_SIGNER_ID {
                    ROOT_KEY_RESERVED_RECORDS
                } else {
                    0
                }
        {
            return Err(RecordRejection::RosterFull);
        }
        let enrols_local_node = match &roster_record.body {
            RecordBody::Member(grant) => grant.node_id == self.local_node_id,
            RecordBody::Invite(_) => local_admission_invite_id == Some(roster_record.record_id()),
            _ => false,
        };
        let signer_member = self
            .get_current_or_former_member(roster_record.signer_id)
            .filter(|signer_member| {
                signer_member.status != MembershipStatus::Revoked
                    || enrols_local_node
                    || self
                        .derived_view
                        .pending_revocations
                        .contains(&signer_member.id)
                    || signer_member.has_void_admission() && !self.is_revoked(signer_member.id)
            });
        let verifying_key = match (&roster_record.body, signer_member) {
            (RecordBody::Network(network_definition), _)
                if roster_record.signer_id != ROOT_SIGNER_ID
                    || *network_definition != self.network_definition =>
            {
                None
            }
            (RecordBody::Member(grant), _) if grant.node_id == ROOT_SIGNER_ID => None,
            (RecordBody::NodeAdvertisement { .. }, signer_member) => signer_member
                .map(|signer_member| &signer_member.enrolment_grant.public_keys.signing_key),
            (RecordBody::Admission(admission), _) => {
                self.find_admission_verifying_key(roster_record, admission)
            }
            _ if roster_record.signer_id == ROOT_SIGNER_ID => Some(&self.root_public_key),
            (_, signer_member) => signer_member
                .filter(|signer_member| signer_member.has_admin_grant())
                .filter(|_| enrols_local_node || !self.derived_view.is_record_void(roster_record))
                .map(|admin_member| &admin_member.enrolment_grant.public_keys.signing_key),
        };
        verifying_key
            .filter(|verifying_key| {
                !record_source.needs_signature_check(&roster_record.body)
                    || roster_record.is_signed_by(verifying_key, &self.root_public_key)
            })
            .map(drop)
            .ok_or(RecordRejection::Unauthorised)
    }

    fn rebuild_view(&mut self) {
        let admin_signed_member_records: Vec<_> = self
            .iter_active_members()
            .filter(|member| member.signer_id != ROOT_SIGNER_ID)
            .map(|member| (member.id, self.records_by_id[&member.record_id].clone()))
            .collect();
        let previous_records = self.records_by_id.clone();
        let mut rebuilt_view = RosterView::from_records(
            &mut self.records_by_id,
            &self.root_public_key,
            self.network_definition.ipv4_range,
            self.local_node_id,
            &self.clock,
            &mut self.retained_revocations,
        );
        rebuilt_view.share_equal_entries(&self.derived_view);
        self.freed_names
            .extend(rebuilt_view.list_names_freed_since(&self.derived_view));
        for (member_id, roster_record) in admin_signed_member_records {
            if !rebuilt_view.members.contains_key(&member_id) {
                self.orphaned_members.insert_from_record(&roster_record);
            }
        }
        let previous_view = std::mem::replace(&mut self.derived_view, rebuilt_view);
        self.record_view_differences(&previous_view);
        self.prune_orphaned_members();
        for (record_id, roster_record) in &previous_records {
            if !self.records_by_id.contains_key(record_id) {
                self.invalidate_digest(*record_id);
                self.voided_records.insert_record(roster_record);
            }
        }
        self.update_digests();
    }

    /// Returns the changes since the previous call. Added records are withheld until the founder's
    /// record has arrived, so that the log can name their author.
    pub fn take_delta(&mut self) -> RosterDelta {
        let mut roster_delta = std::mem::take(&mut self.pending_delta);
        if !roster_delta.added_record_ids.is_empty()
            && !self.iter_all_members().any(Member::is_founder)
        {
            self.pending_delta.added_record_ids =
                std::mem::take(&mut roster_delta.added_record_ids);
        }
        roster_delta
    }

    /// Marks the next `RosterDelta` so that its consumers recompute all state derived from the
    /// roster.
    pub fn invalidate_derived_state(&mut self) {
        self.pending_delta.is_invalidated = true;
    }

    pub fn take_freed_names(&mut self) -> BTreeSet<Name> {
        std::mem::take(&mut self.freed_names)
    }

    /// Returns whether a revocation names `node_id`. A node that has only expired, or whose admin
    /// has been revoked, is not revoked and may become a member again.
    pub fn is_revoked(&self, node_id: NodeId) -> bool {
        self.derived_view.revoked_node_ids.contains(&node_id)
            || self.derived_view.pending_revocations.contains(&node_id)
    }

    /// Returns the member `member_id` if it is active: neither expired nor revoked.
    pub fn get_active_member(&self, member_id: NodeId) -> Option<&Member> {
        self.get_current_or_former_member(member_id)
            .filter(|member| member.status == MembershipStatus::Active)
    }

    pub fn iter_active_members(&self) -> impl Iterator<Item = &Member> {
        self.iter_all_members()
            .filter(|member| member.status == MembershipStatus::Active)
    }

    /// Returns the member `member_id` whatever its status, including expired and revoked.
    pub fn get_current_or_former_member(&self, member_id: NodeId) -> Option<&Member> {
        self.derived_view.members.get(&member_id)
    }

    /// Returns the member `member_id` if it is active or expired, but not if it is revoked.
    fn get_unrevoked_member(&self, member_id: NodeId) -> Option<&Member> {
        self.get_current_or_former_member(member_id)
            .filter(|member| member.status != MembershipStatus::Revoked)
    }

    pub fn iter_all_members(&self) -> impl ExactSizeIterator<Item = &Member> {
        self.derived_view.members.values()
    }

    /// Returns a snapshot of the members of every status, in constant time and memory.
    pub fn clone_members(&self) -> MemberMap {
        self.derived_view.members.clone()
    }

    pub fn find_active_member_by_name(&self, member_name: &Name) -> Option<&Member> {
        self.get_active_member(*self.derived_view.node_ids_by_name.get(member_name)?)
    }

    /// Returns the member that holds `member_name`, even if it has expired. Only revocation frees a
    /// name.
    pub fn find_name_holder(&self, member_name: &Name) -> Option<&Member> {
        self.get_current_or_former_member(*self.derived_view.node_ids_by_name.get(member_name)?)
    }

    /// Returns the active member that has the mesh address `address`. A link-local IPv6 address
    /// matches by its interface identifier.
    pub fn find_address_owner(&self, address: IpAddr) -> Option<NodeId> {
        let member_id = match address {
            IpAddr::V4(address) => *self.derived_view.node_ids_by_ipv4.get(&address)?,
            IpAddr::V6(address) => self
                .ipv6_prefix
                .extract_node_id(address)
                .or(MeshPrefix::LINK_LOCAL_64.extract_node_id(address))?,
        };
        self.get_active_member(member_id).map(|member| member.id)
    }

    pub fn get_mesh_ranges(&self) -> [IpNet; 2] {
        [
            self.network_definition.ipv4_range.into(),
            Ipv6Net::new_assert(self.ipv6_prefix.to_node_address(NodeId(0)), 64).into(),
        ]
    }

    pub fn is_in_mesh_ranges(&self, address: IpAddr) -> bool {
        self.get_mesh_ranges()
            .iter()
            .any(|mesh_range| mesh_range.contains(&address))
    }

    pub fn find_free_address(&self, node_id: NodeId) -> Option<Ipv4Addr> {
        let reserved_addresses = self.list_reserved_addresses();
        address::list_assignable_ipv4_addresses(self.network_definition.ipv4_range, node_id).find(
            |candidate_mesh_ipv4| {
                self.is_address_free(*candidate_mesh_ipv4)
                    && !reserved_addresses.contains(candidate_mesh_ipv4)
            },
        )
    }

    /// Returns whether no member has `address`, counting expired members but not revoked ones.
    pub fn is_address_free(&self, address: Ipv4Addr) -> bool {
        !self.derived_view.node_ids_by_ipv4.contains_key(&address)
    }

    /// Iterates over each valid prefix that an active member advertises, with that member and
    /// whether the prefix is approved. An admin's prefixes need no approval.
    pub fn iter_advertised_routes(&self) -> impl Iterator<Item = (&Member, IpNet, bool)> {
        let advertised_prefixes = self.derived_view.node_advertisements.iter().filter_map(
            |(node_id, (_, advertisement))| {
                Some((self.get_active_member(*node_id)?, &advertisement.prefixes))
            },
        );
        advertised_prefixes.flat_map(move |(member, prefixes)| {
            let valid_prefixes = prefixes
                .iter()
                .filter(|prefix| self.validate_gateway_subnet(**prefix).is_ok());
            valid_prefixes.map(move |prefix| {
                (
                    member,
                    *prefix,
                    member.is_admin() || self.derived_view.is_route_approved(member.id, *prefix),
                )
            })
        })
    }

    /// Returns the serial and content of the latest advertisement of `node_id`.
    pub fn get_node_advertisement(&self, node_id: NodeId) -> Option<&(u64, NodeAdvertisement)> {
        self.derived_view.node_advertisements.get(&node_id)
    }

    /// Returns the hubs (active members that advertise addresses to dial), in an order of
    /// preference that is the same on all nodes. Hubs with a WebSocket address come first. Among
    /// equals, a hub with only IPv6 addresses comes last, because it may be a laptop behind a
    /// firewall.
    pub fn list_hubs(&self) -> Vec<(NodeId, &[PeerAddress])> {
        let mut hub_members: Vec<_> = self
            .iter_active_members()
            .filter_map(|member| {
                Some((
                    member,
                    &self.get_node_advertisement(member.id)?.1.public_addresses[..],
                ))
            })
            .filter(|(_, addresses)| !addresses.is_empty())
            .collect();
        hub_members.sort_by_key(|(member, addresses)| {
            let is_ipv6 = |address: &PeerAddress| address.host.contains(':');
            (
                !addresses.iter().any(PeerAddress::uses_stream_transport),
                addresses.iter().all(is_ipv6),
                member.enrolment_grant.enrolment_order,
            )
        });
        hub_members
            .into_iter()
            .map(|(member, addresses)| (member.id, addresses))
            .collect()
    }

    /// Builds the body of a record that applies `member_change` to the member `member_id`. Returns
    /// `None` if the serials are exhausted.
    fn build_member_update(
        &self,
        member_id: NodeId,
        member_change: record::MemberChange,
    ) -> Option<RecordBody> {
        let current_update = self
            .derived_view
            .member_updates
            .get(&(member_id, member_change.get_attribute()));
        let next_serial = self.get_replacement_serial(
            current_update.map_or(0, |member_update| member_update.serial_number),
        )?;
        Some(RecordBody::MemberUpdate(record::MemberUpdate {
            member_id,
            serial_number: next_serial,
            attribute_change: member_change,
        }))
    }

    pub fn signed_policy(&self) -> Option<&SignedPolicy> {
        self.derived_view.signed_policy.as_ref()
    }

    /// Returns the records that prove the membership of `node_id` to anyone who knows the root
    /// public key.
    pub fn get_credentials(&self, node_id: NodeId) -> Vec<Vec<u8>> {
        let member = self.get_current_or_former_member(node_id);
        let signer_member =
            member.and_then(|member| self.get_current_or_former_member(member.signer_id));
        let record_ids = [
            signer_member.map(|signer_member| signer_member.record_id),
            member.and_then(|member| {
                member
                    .admission_record_state
                    .and(member.enrolment_grant.invite_id)
            }),
            member.map(|member| member.record_id),
        ];
        (record_ids.iter().flatten())
            .map(|record_id| self.records_by_id[record_id].bytes().to_vec())
            .collect()
    }

    /// Returns the records that prove that `node_id` is revoked. If `node_id` is no longer in the
    /// roster at all, the admin who enrolled it was revoked or demoted, so the revocations and
    /// demotions of admins are returned too.
    pub fn get_revocation_proof(&self, node_id: NodeId) -> Vec<Vec<u8>> {
        let is_relevant_revoked_id = |revoked_id| {
            revoked_id == node_id
                || self.get_current_or_former_member(node_id).is_none()
                    && self
                        .get_current_or_former_member(revoked_id)
                        .is_some_and(Member::has_admin_grant)
        };
        let demotion_records = (self.derived_view.role_states.iter())
            .filter(|(admin, role_state)| role_state.is_demoted && is_relevant_revoked_id(**admin))
            .flat_map(|(_, role_state)| &role_state.part_record_ids)
            .map(|record_id| self.records_by_id[record_id].bytes().to_vec());
        let revocation_records = self
            .iter_records()
            .filter(|roster_record| matches!(roster_record.body, RecordBody::Revocation(revoked_id) if is_relevant_revoked_id(revoked_id) && !self.derived_view.is_revocation_cancelled(revoked_id, roster_record)));
        revocation_records
            .flat_map(|roster_record| {
                [
                    self.get_credentials(roster_record.signer_id),
                    vec![roster_record.bytes().to_vec()],
                ]
            })
            .flatten()
            .chain(demotion_records)
            .chain(self.list_records_voiding_admission(node_id))
            .collect()
    }

    pub fn get_record(&self, record_id: u64) -> Option<&RosterRecord> {
        self.records_by_id.get(&record_id)
    }

    /// Iterates over the records that this node removed because they became void.
    pub fn iter_voided_records(&self) -> impl Iterator<Item = &RosterRecord> {
        (self.voided_records.iter_records())
            .filter(|roster_record| !self.records_by_id.contains_key(&roster_record.record_id()))
    }

    pub fn iter_records(&self) -> impl Iterator<Item = &RosterRecord> {
        self.records_by_id.values()
    }
}

#[derive(Default)]
pub struct MergeResult {
    pub added_encoded_records: Vec<Vec<u8>>,
    /// Whether the merge stored a revocation receipt, or a member record signed by a revoked admin.
    pub has_retained_void_records: bool,
    /// The reason for the last rejection, if any record was rejected.
    pub last_rejection: Option<RecordRejection>,
}
