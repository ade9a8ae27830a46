//! The signed records that make up a roster, and their wire format.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use ed25519_dalek::{SigningKey, VerifyingKey};
use ipnet::{IpNet, Ipv4Net};

use super::invite_records::{JoinerAdmission, PublishedInvite};
pub use super::keys::ROOT_SIGNER_ID;
use super::keys::{PublicKeys, derive_node_id, read_node_public_keys, write_public_keys};
use super::name::Name;
use super::pairing_code::NameplateSet;
use super::policy_annex::PolicyAnnex;
use super::stamp::RecordStamp;
use crate::crypto;
use crate::wire::address::PeerAddress;
use crate::wire::bytes::{WireReader, WireWriter};
use crate::wire::features::FeatureSet;
use crate::wire::version::ReleaseVersion;
use crate::wire::{NodeId, ParseResult, Signature, WireParseError};

const RECORD_VERSION: u8 = 1;
const RECORD_KIND_NETWORK: u8 = 0;
const RECORD_KIND_MEMBER: u8 = 1;
const RECORD_KIND_REVOCATION: u8 = 2;
const RECORD_KIND_NODE_ADVERTISEMENT: u8 = 3;
const RECORD_KIND_ROUTE_APPROVAL: u8 = 4;
const RECORD_KIND_POLICY: u8 = 5;
const RECORD_KIND_GROUP_SEAL: u8 = 6;
const RECORD_KIND_MEMBER_UPDATE: u8 = 7;
const RECORD_KIND_REQUIRED_FEATURES: u8 = 10;
const RECORD_KIND_READMISSION: u8 = 11;
const RECORD_KIND_INVITE: u8 = 12;
const RECORD_KIND_ADMISSION: u8 = 13;
const RECORD_KIND_INVITE_CANCELLATION: u8 = 14;
const RECORD_KIND_ROLE_CHANGE: u8 = 15;
/// The maximum number of record ids in one `RoleChange` record, which must fit one control frame.
pub const MAX_RETAINED_IDS_PER_PART: usize = 64;
const MAX_ROSTER_RECORD_LEN: usize = 1200;
/// The maximum number of tags that an admin may give one member.
pub const MAX_TAGS: usize = 32;
/// The maximum number of tags in a member record or a published invite. The limit is small because a
/// handshake carries such records and must fit a path with a low MTU. Member updates add the rest.
pub const MAX_GRANT_TAGS: usize = 4;
pub const MAX_ADVERTISED_PREFIXES: usize = 32;
/// The maximum number of addresses in a node advertisement. Release 0.1.0 reads the first four.
pub const MAX_ADVERTISED_ADDRESSES: usize = 8;
/// The maximum encoded size of those addresses. Together with `MAX_ADVERTISED_PREFIXES` prefixes
/// they must fit one record.
pub const MAX_ADVERTISED_ADDRESS_BYTES: usize = 404;
/// The maximum number of text and annex bytes in one `PolicyPart` record. Such a record, with the
/// longest `RecordStamp` trailer, must fit one control frame.
const POLICY_PART_LEN: usize = 576;
/// The prefix lengths that a network's IPv4 range may have.
pub const MESH_RANGE_PREFIX_LENGTHS: std::ops::RangeInclusive<u8> = 8..=29;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NetworkDefinition {
    pub name: Name,
    pub ipv4_range: Ipv4Net,
}

/// The membership that an admin granted to a node. If the granted name or address conflicts with
/// another member's, the member's effective name or address may differ from the granted one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberGrant {
    /// The node id, which is derived from `public_keys`.
    pub node_id: NodeId,
    pub public_keys: PublicKeys,
    pub name: Name,
    pub ipv4: Ipv4Addr,
    pub is_admin: bool,
    /// The number of members that the admin knew of when it signed the grant. The lower value wins
    /// a name or address conflict.
    pub enrolment_order: u32,
    /// When the membership expires, in Unix seconds.
    pub expires_at_unix_seconds: Option<u64>,
    pub tags: Vec<Name>,
    /// The record id of the published invite, if the member counts as one of its uses.
    pub invite_id: Option<u64>,
}

/// One part of the root key's demotion of an admin, or its reversal of a demotion. For each member,
/// the change with the highest serial number whose parts are all present wins.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RoleChange {
    pub member_id: NodeId,
    pub serial_number: u64,
    pub is_admin: bool,
    pub part_index: u16,
    pub part_count: u16,
    /// The ids of the demoted admin's records that stay valid. Its other records are void.
    pub retained_record_ids: Vec<u64>,
}

/// One part of a policy's text. A policy is split into parts so that every record fits one
/// datagram.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PolicyPart {
    pub serial_number: u64,
    /// The digest of the whole policy text, which distinguishes two policies that have the same
    /// serial number.
    pub policy_digest: u64,
    pub part_index: u8,
    pub part_count: u8,
    pub text_bytes: Vec<u8>,
    /// A part of the encoded [`PolicyAnnex`]. Release 0.1.0 ignores these trailing bytes.
    pub annex_bytes: Vec<u8>,
}

impl PolicyPart {
    /// Splits `policy_text`, followed by `policy_annex`, into parts of `POLICY_PART_LEN` bytes.
    pub fn split_policy_text(
        serial_number: u64,
        policy_text: &str,
        policy_annex: &PolicyAnnex,
    ) -> impl Iterator<Item = Self> + use<> {
        let policy_digest = compute_record_id(policy_text.as_bytes());
        let text_len = policy_text.len();
        let all_bytes = [policy_text.as_bytes(), &policy_annex.to_bytes()].concat();
        let part_count = all_bytes
            .len()
            .div_ceil(POLICY_PART_LEN)
            .clamp(1, u8::MAX.into()) as u8;
        (0..part_count).map(move |part_index| {
            let start_offset = usize::from(part_index) * POLICY_PART_LEN;
            let end_offset = all_bytes.len().min(start_offset + POLICY_PART_LEN);
            let annex_offset = text_len.clamp(start_offset, end_offset);
            Self {
                serial_number,
                policy_digest,
                part_index,
                part_count,
                text_bytes: all_bytes[start_offset..annex_offset].to_vec(),
                annex_bytes: all_bytes[annex_offset..end_offset].to_vec(),
            }
        })
    }
}

/// A member's self-signed description of its routes, features, addresses and version.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeAdvertisement {
    /// The prefixes that the member offers to route as a gateway.
    pub prefixes: Vec<IpNet>,
    /// The protocol features that the member supports. The set is empty in a record from release
    /// 446684f, whose encoding ends before this field.
    pub features: FeatureSet,
    /// The addresses at which the member is publicly reachable.
    pub public_addresses: Vec<PeerAddress>,
    /// The member's software version. The value is `None` in a record from release 0.1.0, whose
    /// encoding ends before this field.
    pub release_version: Option<ReleaseVersion>,
    /// The nameplates of the member's unexpired pairing codes. Other members relay pairing messages
    /// with these nameplates to the member.
    pub nameplates: NameplateSet,
}

/// Whether a prefix of multicast groups is sealed, which means that its traffic is encrypted end to
/// end. The record with the highest serial number wins, and in a tie the sealing record wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupSealState {
    pub serial_number: u64,
    pub is_sealed: bool,
}

/// An update to one attribute of a member. For each attribute, the update with the highest serial
/// number wins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MemberUpdate {
    pub member_id: NodeId,
    pub serial_number: u64,
    /// The attribute change. If two updates have equal serial numbers, the change that sorts
    /// greater wins: the name that sorts later, or the removal of a tag or a route approval.
    pub attribute_change: MemberChange,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MemberChange {
    SetName(Name),
    AddTag(Name),
    RemoveTag(Name),
    ApproveRoute(IpNet),
    WithdrawSubnetApproval(IpNet),
    /// Sets the membership's expiry in Unix seconds, or removes it.
    SetExpiry(Option<u64>),
}

/// The attribute of a member that a [`MemberChange`] modifies.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum MemberAttribute {
    Name,
    Tag(Name),
    SubnetApproval(IpNet),
    Expiry,
}

impl MemberChange {
    pub fn get_attribute(&self) -> MemberAttribute {
        match self {
            Self::SetName(_) => MemberAttribute::Name,
            Self::SetExpiry(_) => MemberAttribute::Expiry,
            Self::AddTag(tag) | Self::RemoveTag(tag) => MemberAttribute::Tag(tag.clone()),
            Self::ApproveRoute(prefix) | Self::WithdrawSubnetApproval(prefix) => {
                MemberAttribute::SubnetApproval(*prefix)
            }
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum RecordBody {
    Network(NetworkDefinition),
    Member(Arc<MemberGrant>),
    Revocation(NodeId),
    /// A node advertisement, which the member itself signs. The highest serial wins.
    NodeAdvertisement {
        serial_number: u64,
        advertisement: NodeAdvertisement,
    },
    RouteApproval(NodeId, IpNet),
    Policy(PolicyPart),
    GroupSeal(IpNet, GroupSealState),
    MemberUpdate(MemberUpdate),
    /// Features that every member must have.
    RequiredFeatures(FeatureSet),
    /// Cancels the revocations of a node (first field) that were originally made by a since-revoked
    /// admin (second field).
    Readmission(NodeId, NodeId),
    /// An invite whose holder any member may admit.
    Invite(Arc<PublishedInvite>),
    /// A joiner's use of a published invite. The invite's key signs the record, and the signer field
    /// holds the invite's record id.
    Admission(Arc<JoinerAdmission>),
    /// Cancels the published invite with this record id, and voids its unconfirmed admissions.
    InviteCancellation(u64),
    RoleChange(RoleChange),
    /// A record kind from a later version. Such a record is stored and forwarded, but has no
    /// effect.
    Unknown(u8),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RosterRecord {
    pub signer_id: NodeId,
    pub body: RecordBody,
    /// The trailer that holds the record's author and creation time, or `None` in a record from
    /// release 0.1.0 or earlier.
    pub record_stamp: Option<RecordStamp>,
    bytes: Arc<[u8]>,
    /// The record's full hash, whose first 8 bytes are the record id.
    pub full_hash: [u8; 32],
}

impl RosterRecord {
    /// Signs and encodes a record that has no `RecordStamp` trailer.
    pub fn sign_unstamped(
        record_body: &RecordBody,
        signer_id: NodeId,
        signing_key: &SigningKey,
        root_public_key: &VerifyingKey,
    ) -> Vec<u8> {
        Self::sign_stamped(record_body, None, signer_id, signing_key, root_public_key)
    }

    pub fn sign_stamped(
        record_body: &RecordBody,
        record_stamp: Option<RecordStamp>,
        signer_id: NodeId,
        signing_key: &SigningKey,
        root_public_key: &VerifyingKey,
    ) -> Vec<u8> {
        let mut encoded_fields = Vec::new();
        let record_kind = write_record_body(&mut encoded_fields, record_body);
        if let Some(record_stamp) = record_stamp {
            // Release 0.1.0 would parse the stamp as the fields that an advertisement with no
            // features omits, so empty fields are written.
            if matches!(record_body, RecordBody::NodeAdvertisement { advertisement, .. } if advertisement.features == FeatureSet::NONE)
            {
                encoded_fields.put_u64(FeatureSet::NONE.0).put_u8(0);
            }
            record_stamp.write(&mut encoded_fields, signer_id);
        }
        let mut bytes = Vec::new();
        bytes
            .put_u8(RECORD_VERSION)
            .put_u8(record_kind)
            .put_node_id(signer_id)
            .put_bytes(&encoded_fields);
        bytes.extend(crypto::sign_with_label(
            signing_key,
            "record",
            &[root_public_key.as_bytes(), &bytes],
        ));
        bytes
    }

    /// Parses a record. Bytes after the body's last known field belong to a later version, and are
    /// preserved.
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        if bytes.len() > MAX_ROSTER_RECORD_LEN {
            return Err(WireParseError("record is too long"));
        }
        let wire_reader = &mut WireReader::new(split_signature(bytes)?.0);
        let record_version = wire_reader.read_u8()?;
        let record_kind = wire_reader.read_u8()?;
        let signer_id = wire_reader.read_node_id()?;
        let field_bytes = wire_reader.remaining_bytes();
        let (field_bytes, record_stamp) = RecordStamp::parse_suffix(field_bytes, signer_id)
            .map_or((field_bytes, None), |(field_bytes, record_stamp)| {
                (field_bytes, Some(record_stamp))
            });
        let wire_reader = &mut WireReader::new(field_bytes);
        let record_body = match (record_version, record_kind) {
            (RECORD_VERSION, RECORD_KIND_NETWORK) => {
                RecordBody::Network(parse_network_definition_record(wire_reader)?)
            }
            (RECORD_VERSION, RECORD_KIND_MEMBER) => {
                RecordBody::Member(read_member_grant(wire_reader)?.into())
            }
            (RECORD_VERSION, RECORD_KIND_REVOCATION) => {
                RecordBody::Revocation(wire_reader.read_node_id()?)
            }
            (RECORD_VERSION, RECORD_KIND_NODE_ADVERTISEMENT) => RecordBody::NodeAdvertisement {
                serial_number: wire_reader.read_u64()?,
                advertisement: NodeAdvertisement {
                    prefixes: wire_reader.read_list(MAX_ADVERTISED_PREFIXES, read_prefix)?,
                    features: wire_reader.read_u64().map_or(FeatureSet::NONE, FeatureSet),
                    public_addresses: wire_reader
                        .read_list(u8::MAX.into(), PeerAddress::read_from)
                        .into_iter()
                        .flatten()
                        .flatten()
                        .take(MAX_ADVERTISED_ADDRESSES)
                        .collect(),
                    release_version: ReleaseVersion::read_from(wire_reader).ok(),
                    nameplates: NameplateSet(wire_reader.read_u64().unwrap_or(0)),
                },
            },
            // An older release stores a record of these kinds whatever its content, and rosters
            // must converge, so a malformed body is stored as `Unknown`.
            (RECORD_VERSION, RECORD_KIND_GROUP_SEAL) => {
                read_group_seal_record(wire_reader).unwrap_or(RecordBody::Unknown(record_kind))
            }
            (RECORD_VERSION, RECORD_KIND_MEMBER_UPDATE) => {
                read_member_update(wire_reader).unwrap_or(RecordBody::Unknown(record_kind))
            }
            (RECORD_VERSION, RECORD_KIND_REQUIRED_FEATURES) => wire_reader
                .read_u64()
                .map_or(RecordBody::Unknown(record_kind), |feature_bits| {
                    RecordBody::RequiredFeatures(FeatureSet(feature_bits))
                }),
            (RECORD_VERSION, RECORD_KIND_READMISSION) => {
                read_readmission(wire_reader).unwrap_or(RecordBody::Unknown(record_kind))
            }
            (RECORD_VERSION, RECORD_KIND_INVITE) => {
                PublishedInvite::read(wire_reader, MAX_GRANT_TAGS)
                    .map_or(RecordBody::Unknown(record_kind), |invite| {
                        RecordBody::Invite(invite.into())
                    })
            }
            (RECORD_VERSION, RECORD_KIND_ADMISSION) => JoinerAdmission::read(wire_reader)
                .map_or(RecordBody::Unknown(record_kind), |admission| {
                    RecordBody::Admission(admission.into())
                }),
            (RECORD_VERSION, RECORD_KIND_INVITE_CANCELLATION) => wire_reader.read_u64().map_or(
                RecordBody::Unknown(record_kind),
                RecordBody::InviteCancellation,
            ),
            (RECORD_VERSION, RECORD_KIND_ROLE_CHANGE) => {
                read_role_change(wire_reader).unwrap_or(RecordBody::Unknown(record_kind))
            }
            (RECORD_VERSION, RECORD_KIND_ROUTE_APPROVAL) => {
                RecordBody::RouteApproval(wire_reader.read_node_id()?, read_prefix(wire_reader)?)
            }
            (RECORD_VERSION, RECORD_KIND_POLICY) => {
                let serial_number = wire_reader.read_u64()?;
                let policy_digest = wire_reader.read_u64()?;
                let [part_index, part_count] = wire_reader.read_array()?;
                RecordBody::Policy(PolicyPart {
                    serial_number,
                    policy_digest,
                    part_index,
                    part_count,
                    text_bytes: wire_reader.read_u16_prefixed()?.to_vec(),
                    annex_bytes: wire_reader.remaining_bytes().to_vec(),
                })
            }
            _ => RecordBody::Unknown(record_kind),
        };
        Ok(Self {
            signer_id,
            body: record_body,
            record_stamp,
            bytes: bytes.into(),
            full_hash: crypto::hash_with_label("record id", &[bytes]),
        })
    }

    /// Returns the member that created the record, or [`ROOT_SIGNER_ID`] if the root key signed the
    /// record and the record has no `RecordStamp` trailer.
    pub fn get_author(&self) -> NodeId {
        self.record_stamp
            .map_or(self.signer_id, |record_stamp| record_stamp.author_id)
    }

    /// Returns the admin that originally made this revocation record. That admin is the signer,
    /// unless the record ratifies a revocation made by a since-revoked admin.
    pub fn get_original_revoker(&self) -> NodeId {
        self.record_stamp
            .and_then(|record_stamp| record_stamp.original_revoker)
            .unwrap_or(self.signer_id)
    }

    /// Returns whether the record is of a kind that only an admin or the root key may sign.
    pub fn requires_admin_signer(&self) -> bool {
        !matches!(
            self.body,
            RecordBody::NodeAdvertisement { .. } | RecordBody::Admission(_)
        )
    }

    /// Returns the stage in which the record is merged. A record's signer is defined by a record
    /// of an earlier stage.
    pub fn get_merge_stage(&self) -> u8 {
        match self.body {
            RecordBody::NodeAdvertisement { .. } => 3,
            RecordBody::Admission(_) => 2,
            _ => u8::from(self.signer_id != ROOT_SIGNER_ID),
        }
    }

    pub fn record_id(&self) -> u64 {
        u64::from_be_bytes(std::array::from_fn(|byte_index| self.full_hash[byte_index]))
    }

    pub fn is_signed_by(
        &self,
        verifying_key: &VerifyingKey,
        root_public_key: &VerifyingKey,
    ) -> bool {
        split_signature(&self.bytes).is_ok_and(|(signed_bytes, signature)| {
            crypto::verify_with_label(
                verifying_key,
                "record",
                &[root_public_key.as_bytes(), signed_bytes],
                signature,
            )
        })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }
}

/// Appends the fields of `record_body` to `output_buffer`, and returns the record's kind.
fn write_record_body(output_buffer: &mut Vec<u8>, record_body: &RecordBody) -> u8 {
    match record_body {
        RecordBody::Network(NetworkDefinition {
            name,
            ipv4_range: range,
        }) => {
            output_buffer
                .put_u8_prefixed(name.as_bytes())
                .put_bytes(&range.network().octets())
                .put_u8(range.prefix_len());
            RECORD_KIND_NETWORK
        }
        RecordBody::Member(grant) => {
            write_public_keys(output_buffer, &grant.public_keys);
            output_buffer
                .put_u8_prefixed(grant.name.as_bytes())
                .put_bytes(&grant.ipv4.octets());
            output_buffer
                .put_u8(grant.is_admin.into())
                .put_u32(grant.enrolment_order)
                .put_u64(grant.expires_at_unix_seconds.unwrap_or(0));
            output_buffer.put_list(&grant.tags, |output_buffer, tag| {
                output_buffer.put_u8_prefixed(tag.as_bytes())
            });
            if let Some(invite_id) = grant.invite_id {
                output_buffer.put_u64(invite_id);
            }
            RECORD_KIND_MEMBER
        }
        RecordBody::Revocation(node_id) => {
            output_buffer.put_node_id(*node_id);
            RECORD_KIND_REVOCATION
        }
        RecordBody::NodeAdvertisement {
            serial_number: serial,
            advertisement,
        } => {
            output_buffer
                .put_u64(*serial)
                .put_list(&advertisement.prefixes, write_prefix);
            if advertisement.features != FeatureSet::NONE {
                output_buffer
                    .put_u64(advertisement.features.0)
                    .put_list(&advertisement.public_addresses, |output_buffer, address| {
                        address.write_to(output_buffer)
                    });
                if let Some(version) = advertisement.release_version {
                    version.append_encoded(output_buffer);
                    if !advertisement.nameplates.is_empty() {
                        output_buffer.put_u64(advertisement.nameplates.0);
                    }
                }
            }
            RECORD_KIND_NODE_ADVERTISEMENT
        }
        RecordBody::GroupSeal(prefix, seal_state) => {
            write_prefix(output_buffer, prefix)
                .put_u64(seal_state.serial_number)
                .put_u8(seal_state.is_sealed.into());
            RECORD_KIND_GROUP_SEAL
        }
        RecordBody::RouteApproval(node_id, prefix) => {
            write_prefix(output_buffer.put_node_id(*node_id), prefix);
            RECORD_KIND_ROUTE_APPROVAL
        }
        RecordBody::Policy(part) => {
            output_buffer
                .put_u64(part.serial_number)
                .put_u64(part.policy_digest)
                .put_u8(part.part_index)
                .put_u8(part.part_count)
                .put_u16_prefixed(&part.text_bytes)
                .put_bytes(&part.annex_bytes);
            RECORD_KIND_POLICY
        }
        RecordBody::MemberUpdate(update) => {
            output_buffer
                .put_node_id(update.member_id)
                .put_u64(update.serial_number);
            match &update.attribute_change {
                MemberChange::SetName(name) => {
                    output_buffer.put_u8(0).put_u8_prefixed(name.as_bytes())
                }
                MemberChange::AddTag(tag) => {
                    output_buffer.put_u8(1).put_u8_prefixed(tag.as_bytes())
                }
                MemberChange::RemoveTag(tag) => {
                    output_buffer.put_u8(2).put_u8_prefixed(tag.as_bytes())
                }
                MemberChange::ApproveRoute(prefix) => write_prefix(output_buffer.put_u8(3), prefix),
                MemberChange::WithdrawSubnetApproval(prefix) => {
                    write_prefix(output_buffer.put_u8(4), prefix)
                }
                MemberChange::SetExpiry(expires_at) => {
                    output_buffer.put_u8(5).put_u64(expires_at.unwrap_or(0))
                }
            };
            RECORD_KIND_MEMBER_UPDATE
        }
        RecordBody::RequiredFeatures(features) => {
            output_buffer.put_u64(features.0);
            RECORD_KIND_REQUIRED_FEATURES
        }
        RecordBody::Readmission(node_id, original_revoker) => {
            output_buffer
                .put_node_id(*node_id)
                .put_node_id(*original_revoker);
            RECORD_KIND_READMISSION
        }
        RecordBody::Invite(invite) => {
            invite.write(output_buffer);
            RECORD_KIND_INVITE
        }
        RecordBody::Admission(admission) => {
            admission.write(output_buffer);
            RECORD_KIND_ADMISSION
        }
        RecordBody::InviteCancellation(invite_id) => {
            output_buffer.put_u64(*invite_id);
            RECORD_KIND_INVITE_CANCELLATION
        }
        RecordBody::RoleChange(change) => {
            output_buffer
                .put_node_id(change.member_id)
                .put_u64(change.serial_number)
                .put_u8(change.is_admin.into())
                .put_u16(change.part_index)
                .put_u16(change.part_count)
                .put_list(&change.retained_record_ids, |output_buffer, record_id| {
                    output_buffer.put_u64(*record_id)
                });
            RECORD_KIND_ROLE_CHANGE
        }
        RecordBody::Unknown(record_kind) => *record_kind,
    }
}

fn read_member_grant(wire_reader: &mut WireReader<'_>) -> ParseResult<MemberGrant> {
    let node_public_keys = read_node_public_keys(wire_reader)?;
    Ok(MemberGrant {
        node_id: derive_node_id(&node_public_keys),
        public_keys: node_public_keys,
        name: Name::read_from_wire(wire_reader)?,
        ipv4: wire_reader.read_array::<4>()?.into(),
        is_admin: wire_reader.read_u8()? & 1 != 0,
        enrolment_order: wire_reader.read_u32()?,
        expires_at_unix_seconds: Some(wire_reader.read_u64()?)
            .filter(|expires_at| *expires_at != 0),
        tags: wire_reader.read_list(MAX_GRANT_TAGS, Name::read_from_wire)?,
        invite_id: wire_reader.read_u64().ok(),
    })
}

fn read_role_change(wire_reader: &mut WireReader<'_>) -> ParseResult<RecordBody> {
    Ok(RecordBody::RoleChange(RoleChange {
        member_id: wire_reader.read_node_id()?,
        serial_number: wire_reader.read_u64()?,
        is_admin: wire_reader.read_u8()? != 0,
        part_index: wire_reader.read_u16()?,
        part_count: wire_reader.read_u16()?,
        retained_record_ids: wire_reader
            .read_list(MAX_RETAINED_IDS_PER_PART, WireReader::read_u64)?,
    }))
}

fn read_member_update(wire_reader: &mut WireReader<'_>) -> ParseResult<RecordBody> {
    Ok(RecordBody::MemberUpdate(MemberUpdate {
        member_id: wire_reader.read_node_id()?,
        serial_number: wire_reader.read_u64()?,
        attribute_change: match wire_reader.read_u8()? {
            0 => MemberChange::SetName(Name::read_from_wire(wire_reader)?),
            1 => MemberChange::AddTag(Name::read_from_wire(wire_reader)?),
            2 => MemberChange::RemoveTag(Name::read_from_wire(wire_reader)?),
            3 => MemberChange::ApproveRoute(read_prefix(wire_reader)?),
            4 => MemberChange::WithdrawSubnetApproval(read_prefix(wire_reader)?),
            5 => MemberChange::SetExpiry(
                Some(wire_reader.read_u64()?).filter(|expiry_timestamp| *expiry_timestamp != 0),
            ),
            _ => return Err(WireParseError("unknown member update type")),
        },
    }))
}

fn read_readmission(wire_reader: &mut WireReader<'_>) -> ParseResult<RecordBody> {
    Ok(RecordBody::Readmission(
        wire_reader.read_node_id()?,
        wire_reader.read_node_id()?,
    ))
}

fn read_group_seal_record(wire_reader: &mut WireReader<'_>) -> ParseResult<RecordBody> {
    let prefix = read_prefix(wire_reader)?;
    let seal_state = GroupSealState {
        serial_number: wire_reader.read_u64()?,
        is_sealed: wire_reader.read_u8()? != 0,
    };
    Ok(RecordBody::GroupSeal(prefix, seal_state))
}

/// Writes `prefix` in the layout of a socket address, with the prefix length in the port field.
pub fn write_prefix<'a>(output_buffer: &'a mut Vec<u8>, prefix: &IpNet) -> &'a mut Vec<u8> {
    output_buffer.put_socket_address(SocketAddr::new(prefix.addr(), prefix.prefix_len().into()))
}

pub fn read_prefix(wire_reader: &mut WireReader<'_>) -> ParseResult<IpNet> {
    let address = wire_reader.read_socket_address()?;
    let prefix = u8::try_from(address.port())
        .ok()
        .and_then(|prefix_length| IpNet::new(address.ip(), prefix_length).ok());
    prefix
        .filter(|prefix| prefix.trunc() == *prefix)
        .ok_or(WireParseError("invalid prefix"))
}

pub fn compute_record_id(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(crypto::hash_truncated("record id", &[bytes]))
}

pub fn split_signature(bytes: &[u8]) -> ParseResult<(&[u8], &Signature)> {
    bytes
        .split_last_chunk()
        .ok_or(WireParseError("no signature"))
}

fn parse_network_definition_record(
    wire_reader: &mut WireReader<'_>,
) -> ParseResult<NetworkDefinition> {
    let network_name = Name::read_from_wire(wire_reader)?;
    let ipv4_range = Ipv4Net::new(
        wire_reader.read_array::<4>()?.into(),
        wire_reader.read_u8()?,
    )
    .ok()
    .filter(|ipv4_range| {
        MESH_RANGE_PREFIX_LENGTHS.contains(&ipv4_range.prefix_len())
            && ipv4_range.trunc() == *ipv4_range
    });
    Ok(NetworkDefinition {
        name: network_name,
        ipv4_range: ipv4_range.ok_or(WireParseError("invalid address range"))?,
    })
}
