//! Creation and cancellation of invites, and tracking of the freed member names that existing
//! invites may not claim.

use std::net::SocketAddr;

use super::address::is_assignable_address;
use super::admin::AdminError;
use super::invite::{Invite, InviteOptions, InvitePrivileges};
use super::keys::derive_network_fingerprint;
use super::membership::LocalMembership;
use super::name::Name;
use super::policy::Policy;
use super::record::MAX_TAGS;
use super::token::InviteToken;
use super::{Member, MembershipStatus};
use crate::crypto::SecureRng;
use crate::wire::NodeId;

/// The maximum number of stored invites. Closed invites are retained up to this limit, so that a
/// late joiner is told why it is refused.
const MAX_STORED_INVITES: usize = 1024;

impl LocalMembership {
    pub fn create_invite(
        &mut self,
        invite_options: InviteOptions,
        bootstrap_endpoints: Vec<SocketAddr>,
        now_unix_seconds: u64,
        rng: &mut SecureRng,
    ) -> Result<InviteToken, AdminError> {
        self.require_admin()?;
        self.update_freed_names();
        let InvitePrivileges {
            admin,
            tags,
            lifetime_seconds,
            name: invited_name,
            replaces,
            ..
        } = &invite_options.privileges;
        if let Some(invited_name) = invited_name.as_ref().filter(|invited_name| {
            self.roster
                .find_name_holder(invited_name)
                .is_some_and(|name_holder| Some(name_holder.id.0) != *replaces)
        }) {
            return Err(AdminError::InviteNameInUse(invited_name.clone()));
        }
        if *admin && self.root_key.is_none() {
            return Err(AdminError::RootKeyRequired);
        }
        if *admin && lifetime_seconds.is_some() {
            return Err(AdminError::ExpiringAdmin);
        }
        if tags.len() > MAX_TAGS {
            return Err(AdminError::TooManyTags);
        }
        if let Some(ipv4) = invite_options.privileges.ipv4 {
            let mesh_ipv4_range = self.roster.network_definition.ipv4_range;
            if !is_assignable_address(mesh_ipv4_range, ipv4) {
                return Err(AdminError::AddressNotAssignable(ipv4, mesh_ipv4_range));
            }
            let reserves_address = |invite: &Invite| {
                invite.is_open(now_unix_seconds) && invite.options.privileges.ipv4 == Some(ipv4)
            };
            if !self.roster.is_address_free(ipv4)
                || self.roster.list_reserved_addresses().contains(&ipv4)
                || self.invites.iter().any(reserves_address)
            {
                return Err(AdminError::AddressInUse(ipv4));
            }
        }
        let invite_serial = self.get_latest_invite_serial() + 1;
        if self.invites.len() >= MAX_STORED_INVITES {
            let closed_invite_index = self
                .invites
                .iter()
                .position(|invite| !invite.is_open(now_unix_seconds));
            self.invites
                .remove(closed_invite_index.ok_or(AdminError::TooManyInvites)?);
        }
        let invite_secret = rng.generate_bytes();
        let invited_name = invited_name.clone();
        self.invites.push(Invite {
            secret: invite_secret,
            options: invite_options,
            use_count: 0,
            is_cancelled: false,
            join_attempts: Vec::new(),
            admitted_node_ids: Vec::new(),
            serial: invite_serial,
            pairing: None,
            uses_temporary_root_key: false,
            record_id: None,
        });
        let network_fingerprint = derive_network_fingerprint(&self.roster.root_public_key);
        Ok(InviteToken {
            network_fingerprint,
            inviter_id: self.local_identity.node_id,
            invite_secret,
            udp_endpoints: bootstrap_endpoints,
            verified_addresses: Vec::new(),
            unverified_addresses: Vec::new(),
            policy_version: (self.roster.signed_policy())
                .filter(|signed_policy| !signed_policy.policy_text.is_empty())
                .map(|signed_policy| (signed_policy.serial_number, signed_policy.signer_id)),
            required_joiner_name: invited_name,
        })
    }

    /// Returns the privileges for an invite whose joiner replaces the member `member_name`.
    pub fn build_replacement_privileges(
        &self,
        member_name: &Name,
        lifetime_seconds: Option<u64>,
    ) -> Result<InvitePrivileges, AdminError> {
        let replaced_member = self
            .find_member_by_name(member_name)
            .or_else(|error| self.find_last_revoked_member(member_name).ok_or(error))?;
        // Refuse if another member lost an earlier conflict over this name or address: the joiner
        // would have lower seniority than that member, and would lose the conflict to it.
        let has_name_or_address_conflict = |other_member: &&Member| {
            other_member.id != replaced_member.id
                && other_member.status != MembershipStatus::Revoked
                && (other_member.assigned_name == *member_name
                    || [other_member.ipv4, other_member.enrolment_grant.ipv4]
                        .contains(&replaced_member.ipv4))
        };
        if let Some(conflicting_member) = self
            .roster
            .iter_all_members()
            .find(has_name_or_address_conflict)
        {
            return Err(AdminError::NameOrAddressConflict(
                member_name.clone(),
                conflicting_member.name.clone(),
            ));
        }
        if replaced_member.id == self.local_identity.node_id {
            return Err(AdminError::CannotReplaceSelf);
        }
        if replaced_member.status == MembershipStatus::Expired && lifetime_seconds.is_none() {
            return Err(AdminError::ReplacedMemberExpired(member_name.clone()));
        }
        Ok(InvitePrivileges {
            admin: replaced_member.is_admin(),
            lifetime_seconds,
            name: Some(member_name.clone()),
            replaces: Some(replaced_member.id.0),
            ..InvitePrivileges::default()
        })
    }

    pub(super) fn find_last_revoked_member(&self, member_name: &Name) -> Option<&Member> {
        let members_with_name = self
            .roster
            .iter_all_members()
            .filter(|member| member.name == *member_name);
        members_with_name.max_by_key(|member| member.enrolment_grant.enrolment_order)
    }

    /// Erases the temporary root key if no open invite needs it. Otherwise returns the latest
    /// expiry time, in Unix seconds, among the open invites that need the key.
    pub fn expire_temporary_root_key(&mut self, now_unix_seconds: u64) -> Option<u64> {
        let root_key_dependent_invites = self
            .invites
            .iter()
            .filter(|invite| invite.uses_temporary_root_key && invite.is_open(now_unix_seconds));
        let latest_expiry = root_key_dependent_invites
            .map(|invite| invite.options.expires)
            .max();
        self.temporary_root_key.take_if(|_| latest_expiry.is_none());
        latest_expiry.filter(|_| self.temporary_root_key.is_some())
    }

    fn get_latest_invite_serial(&self) -> u64 {
        self.invites.last().map_or(0, |invite| invite.serial)
    }

    /// Infers freed names when migrating state from release 0.1.0. Members enrolled by a revoked
    /// admin leave no record in the roster, so any name that the policy mentions and no member
    /// holds may have belonged to such a member.
    pub fn infer_freed_names(&mut self) {
        let roster = &self.roster;
        if roster
            .iter_all_members()
            .any(|member| member.is_admin() && roster.is_revoked(member.id))
        {
            let policy = roster
                .signed_policy()
                .and_then(|signed_policy| Policy::parse(&signed_policy.policy_text).ok());
            let unassigned_names = policy
                .iter()
                .flat_map(Policy::list_node_names)
                .filter(|member_name| roster.find_name_holder(member_name).is_none());
            self.freed_names
                .extend(unassigned_names.map(|member_name| (member_name.clone(), 0)));
        }
    }

    /// Cancels each invite that admitted a member who is now revoked or demoted. That member still has
    /// the token, and could rejoin under another name.
    pub(super) fn cancel_invites_of_revoked_members(&mut self) {
        for invite in &mut self.invites {
            // Expired invites are included, because the clock may be set back.
            let is_demoted = |node: &u64| {
                self.roster
                    .derived_view
                    .get_demotion(NodeId(*node))
                    .is_some()
            };
            invite.is_cancelled |= invite.is_open(0)
                && (invite.has_admitted_revoked_member(&self.roster)
                    || invite.admitted_node_ids.iter().any(is_demoted));
        }
    }

    /// Moves the roster's newly freed names into `freed_names`, and removes each entry that is
    /// older than every usable invite. Must be called after the roster changes and before the
    /// roster is stored.
    pub fn update_freed_names(&mut self) {
        let latest_invite_serial = self.get_latest_invite_serial();
        let newly_freed_names = self.roster.take_freed_names();
        self.freed_names.extend(
            newly_freed_names
                .into_iter()
                .map(|member_name| (member_name, latest_invite_serial)),
        );
        // Expired invites are included, because the clock may be set back.
        let usable_invites = self.invites.iter().filter(|invite| invite.is_open(0));
        let oldest_invite_serial = usable_invites.map(|invite| invite.serial).min();
        self.freed_names.retain(|_, freed_at_invite_serial| {
            oldest_invite_serial
                .is_some_and(|oldest_invite_serial| oldest_invite_serial <= *freed_at_invite_serial)
        });
    }
}
