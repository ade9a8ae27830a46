//! Signing of roster changes: the records that an admin may sign, and a member's node
//! advertisement.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use ed25519_dalek::SigningKey;
use ipnet::{IpNet, Ipv4Net};

use super::conflicts::get_setting_and_version;
use super::membership::LocalMembership;
use super::name::Name;
use super::policy_annex::PolicyAnnex;
use super::record::{
    MemberChange, MemberUpdate, NodeAdvertisement, PolicyPart, ROOT_SIGNER_ID, RecordBody,
    RosterRecord,
};
use super::requirements::UnsupportedFeatureError;
use super::seals::MAX_SEALED_PREFIXES;
use super::stamp::RecordStamp;
use super::subnet::SubnetError;
use super::{Member, MembershipStatus, RecordRejection};
use crate::text::format_suggestion;
use crate::wire::features::FeatureSet;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum AdminError {
    #[error(
        "only an admin can do that, and this node is not one. If no admin is left, `invite` and `revoke` take the founder's backup with `--root-key FILE`"
    )]
    NotAnAdmin,
    #[error(
        "only the founder can appoint, change or revoke an admin, as that takes the root key. Run this on the founder's node or, if the key was taken off that, give its backup with `--root-key FILE`"
    )]
    RootKeyRequired,
    #[error(
        "the policy's serial number is at its maximum: the founder must revoke the admin who signed it"
    )]
    PolicySerialExhausted,
    #[error(
        "the founder cannot be revoked from its own node, or without the root key. On another member, give the key's backup with `--root-key FILE`"
    )]
    CannotRevokeFounder,
    #[error("no member is called {0}.{1}")]
    NoSuchMember(Name, String),
    #[error(
        "a member is called {0} already. Choose another name, unless the new machine replaces that member"
    )]
    InviteNameInUse(Name),
    #[error("a member is called {0} already. Choose another name, or rename that one first")]
    RenameTargetInUse(Name),
    #[error(
        "the name {0} is reserved for an open invite. Choose another name, or cancel the invite"
    )]
    NameReserved(Name),
    #[error("{0} has no tag {1}")]
    MemberLacksTag(Name, Name),
    #[error("{1} is not approved through {0}")]
    RouteNotApproved(Name, IpNet),
    #[error(
        "{0} is an admin, whose routes need no approval. Take the prefix out of its `advertise_routes`"
    )]
    CannotWithdrawAdminRoute(Name),
    #[error("this node cannot invite its own replacement. Run this on another member")]
    CannotReplaceSelf,
    #[error(
        "the membership of {0} has expired, and so would its replacement's. Set the replacement's expiry with `--member-expires`"
    )]
    ReplacedMemberExpired(Name),
    #[error(
        "{1} was given the same name or address as {0}, and would take it over. Rename or revoke {1} first, or make an ordinary invite"
    )]
    NameOrAddressConflict(Name, Name),
    #[error("{0} is an active member, so there is nothing to readmit")]
    AlreadyActive(Name),
    #[error(
        "{0} cannot be readmitted: that undoes only a revocation by an admin who is now revoked, or an expiry that a wrong clock caused"
    )]
    CannotReadmit(Name),
    #[error("{0} would take the name or address that {1} now has. Give {0} a new invite instead")]
    WouldDisplaceMember(Name, Name),
    #[error(transparent)]
    InvalidSubnet(#[from] SubnetError),
    #[error(transparent)]
    RecordRejected(#[from] RecordRejection),
    #[error(transparent)]
    Unsupported(#[from] UnsupportedFeatureError),
    #[error("the change was refused, because it could not be stored: {0}")]
    PersistFailed(String),
    #[error("a member may have at most {} tags", super::record::MAX_TAGS)]
    TooManyTags,
    #[error(
        "an admin's membership cannot have an expiry, because the records that it signs would remain valid afterwards. Demote or revoke the admin instead"
    )]
    ExpiringAdmin,
    #[error("{0} is already an admin")]
    AlreadyAdmin(Name),
    #[error("{0} is not an admin")]
    MemberIsNotAdmin(Name),
    #[error("{0} is the only admin, and cannot be demoted. Promote another member first")]
    LastAdmin(Name),
    #[error(
        "{0} stores the root key, which has every right of an admin. Remove the key with `backup --remove-root-key`, then demote {0} with `--root-key FILE`"
    )]
    CannotDemoteRootKeyHolder(Name),
    #[error("the membership of {0} has expired. Extend it before promoting {0}")]
    PromotedMemberExpired(Name),
    #[error(
        "{0} is not a member's address in {1}, whose first two addresses and last address are reserved"
    )]
    AddressNotAssignable(Ipv4Addr, Ipv4Net),
    #[error("{0} belongs to a member or to an open invite. Choose another address")]
    AddressInUse(Ipv4Addr),
    #[error("too many invites are open")]
    TooManyInvites,
    #[error(
        "at most {} prefixes can be sealed. Seal a wider one, and remove those that it covers",
        MAX_SEALED_PREFIXES
    )]
    TooManySealedPrefixes,
    #[error("{0} is not sealed")]
    PrefixNotSealed(IpNet),
    #[error(
        "{0} is sealed as part of {1}. To unseal it, remove the seal on {1}, then seal the prefixes that should stay sealed"
    )]
    SealedByWiderPrefix(IpNet, IpNet),
    #[error(
        "the serial number of the record to be replaced is at its maximum: the founder must revoke the admin who signed it"
    )]
    RecordSerialExhausted,
}

impl LocalMembership {
    pub fn require_admin(&self) -> Result<(), AdminError> {
        let local_member = self.get_local_member();
        ((local_member.is_admin() || self.root_key.is_some())
            && local_member.status == MembershipStatus::Active)
            .ok_or(AdminError::NotAnAdmin)
    }

    /// Returns the member named `member_name`, even if its membership has expired.
    pub fn find_member_by_name(&self, member_name: &Name) -> Result<&Member, AdminError> {
        self.roster.find_name_holder(member_name).ok_or_else(|| {
            let member_names = self
                .roster
                .iter_active_members()
                .map(|member| member.name.to_string());
            AdminError::NoSuchMember(
                member_name.clone(),
                format_suggestion(&member_name.to_string(), member_names),
            )
        })
    }

    /// Signs `record_body` with the root key if this node has it, and otherwise with this node's
    /// key. A node advertisement is always signed with this node's key.
    pub(super) fn sign_record(&self, record_body: &RecordBody) -> Vec<u8> {
        self.sign_with_stamp(record_body, self.create_record_stamp(record_body))
    }

    pub(super) fn create_record_stamp(&self, record_body: &RecordBody) -> RecordStamp {
        let assigned_name = match record_body {
            RecordBody::Member(grant) => Some((grant.node_id, &grant.name)),
            RecordBody::MemberUpdate(MemberUpdate {
                member_id: member,
                attribute_change: MemberChange::SetName(name),
                ..
            }) => Some((*member, name)),
            _ => None,
        };
        let count_same_name_members = |(member_id, member_name): (_, &Name)| {
            let members = self.roster.iter_all_members();
            let same_name_members = members
                .filter(|member| member.id != member_id && member.assigned_name == *member_name);
            same_name_members.count().try_into().unwrap_or(u8::MAX)
        };
        RecordStamp {
            superseded_versions: get_setting_and_version(record_body)
                .and_then(|(setting, _)| self.roster.get_versions_to_supersede(&setting))
                .unwrap_or_default(),
            same_name_count: assigned_name.map(count_same_name_members),
            ..RecordStamp::new(self.local_identity.node_id, self.roster.unix_millis())
        }
    }

    pub(super) fn sign_with_stamp(
        &self,
        record_body: &RecordBody,
        record_stamp: RecordStamp,
    ) -> Vec<u8> {
        let (signer_id, signing_key) = match &self.root_key {
            Some(root_key) if !matches!(record_body, RecordBody::NodeAdvertisement { .. }) => {
                (ROOT_SIGNER_ID, root_key)
            }
            _ => (
                self.local_identity.node_id,
                &self.local_identity.signing_key,
            ),
        };
        RosterRecord::sign_stamped(
            record_body,
            Some(record_stamp),
            signer_id,
            signing_key,
            &self.roster.root_public_key,
        )
    }

    /// Runs `local_membership_callback` with `temporary_root_key`, if given, as the root key, and
    /// then restores the previous root key.
    pub fn run_with_root_key<T>(
        &mut self,
        temporary_root_key: Option<SigningKey>,
        local_membership_callback: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let previous_root_key = self.root_key.clone();
        self.root_key = temporary_root_key.or(self.root_key.take());
        let result = local_membership_callback(self);
        self.root_key = previous_root_key;
        result
    }

    /// Signs the records that turn on end-to-end encryption for the multicast `prefixes` if
    /// `is_sealed` is true, or that turn it off otherwise.
    pub fn sign_group_encryption_records(
        &self,
        prefixes: &BTreeSet<IpNet>,
        is_sealed: bool,
    ) -> Result<Vec<Vec<u8>>, AdminError> {
        self.require_admin()?;
        let sealed_prefixes: BTreeSet<IpNet> = self.sealed_group_prefixes.prefixes().collect();
        if is_sealed && sealed_prefixes.union(prefixes).count() > MAX_SEALED_PREFIXES {
            return Err(AdminError::TooManySealedPrefixes);
        }
        if let Some(prefix) = prefixes
            .difference(&sealed_prefixes)
            .next()
            .filter(|_| !is_sealed)
        {
            let wider_prefix = sealed_prefixes
                .iter()
                .find(|wider_prefix| wider_prefix.contains(prefix));
            return Err(wider_prefix
                .map_or(AdminError::PrefixNotSealed(*prefix), |wider_prefix| {
                    AdminError::SealedByWiderPrefix(*prefix, *wider_prefix)
                }));
        }
        let sign_seal_record = |prefix: &IpNet| {
            let record_body =
                self.sealed_group_prefixes
                    .build_seal_record(&self.roster, *prefix, is_sealed);
            Ok(self.sign_record(&record_body.ok_or(AdminError::RecordSerialExhausted)?))
        };
        prefixes.iter().map(sign_seal_record).collect()
    }

    /// Returns the text of the policy that the current one replaced, which is empty if there was no
    /// policy.
    pub fn get_previous_policy_text(&self) -> Option<&str> {
        self.roster.signed_policy()?.annex.previous_text.as_deref()
    }

    /// Signs the records of a policy. `policy_text` must be within the policy size limit, and an
    /// empty `policy_text` removes the policy.
    pub fn sign_policy(&self, policy_text: &str) -> Result<Vec<Vec<u8>>, AdminError> {
        self.require_admin()?;
        let current_policy_serial = self
            .roster
            .signed_policy()
            .map_or(0, |signed_policy| signed_policy.serial_number);
        let next_serial = self
            .roster
            .get_replacement_serial(current_policy_serial)
            .ok_or(AdminError::PolicySerialExhausted)?;
        let previous_text = match self.get_latest_policy_text() {
            // Applying the same text again does not change what `policy revert` restores.
            Some(current_text) if current_text == policy_text => self.get_previous_policy_text(),
            current_text => current_text,
        };
        let policy_annex = PolicyAnnex {
            previous_text: previous_text.map(str::to_owned),
            earlier_versions: self.policy_history.0.clone(),
        };
        Ok(
            PolicyPart::split_policy_text(next_serial, policy_text, &policy_annex)
                .map(|policy_part| self.sign_record(&RecordBody::Policy(policy_part)))
                .collect(),
        )
    }

    /// Signs the record that makes the network require `features`. Returns `None` if the network
    /// already requires them.
    pub fn sign_feature_requirement(
        &self,
        features: FeatureSet,
    ) -> Result<Option<Vec<u8>>, AdminError> {
        self.require_admin()?;
        Ok((!self.roster.requires_features(features))
            .then(|| self.sign_record(&RecordBody::RequiredFeatures(features))))
    }

    /// Signs `new_advertisement` as this node's advertisement record. Returns `None` if the roster
    /// already has the same advertisement.
    pub fn sign_node_advertisement(&self, new_advertisement: NodeAdvertisement) -> Option<Vec<u8>> {
        let default_serial_and_advertisement = (0, NodeAdvertisement::default());
        let (current_serial, current_advertisement) = self
            .roster
            .get_node_advertisement(self.local_identity.node_id)
            .unwrap_or(&default_serial_and_advertisement);
        let next_serial = current_serial.checked_add(1)?;
        (*current_advertisement != new_advertisement).then(|| {
            self.sign_record(&RecordBody::NodeAdvertisement {
                serial_number: next_serial,
                advertisement: new_advertisement,
            })
        })
    }
}
