//! The invites that an admin has issued. Their secrets are stored only on that admin's node.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::Roster;
use super::name::Name;
use super::pairing::InvitePairing;
use super::token::InviteSecret;
use crate::crypto;
use crate::wire::NodeId;

/// Maps each member name that was freed while an invite was open to the serial number of the latest
/// invite at that time. Policy rules may still refer to the name, so invites up to that serial
/// number cannot claim the name.
pub type FreedNames = BTreeMap<Name, u64>;

/// An invite's use limit, expiry and privileges.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InviteOptions {
    pub uses: u32,
    /// The expiry time in seconds since the Unix epoch, by the inviter's clock.
    pub expires: u64,
    pub privileges: InvitePrivileges,
}

/// The role, tags, lifetime and name of a member that joins with an invite.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InvitePrivileges {
    pub admin: bool,
    pub tags: Vec<Name>,
    /// The duration of the membership, or `None` for no limit.
    pub lifetime_seconds: Option<u64>,
    /// The end of the membership in Unix seconds, which takes precedence over `lifetime_seconds`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<u64>,
    /// The IPv4 address that the joiner gets, if the invite fixes one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ipv4: Option<Ipv4Addr>,
    /// Whether only the inviter may admit the joiner, in which case the invite is not published.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub requires_inviter: bool,
    /// The name that the joiner must use, if the invite fixes one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<Name>,
    /// The id of the member whose name, address, tags and approvals the joiner takes over. That
    /// member is then revoked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaces: Option<u64>,
}

impl InvitePrivileges {
    /// Returns the expiry, in Unix seconds, of a membership that starts at `unix_seconds`.
    pub fn compute_member_expiry(&self, unix_seconds: u64) -> Option<u64> {
        let lifetime_end_unix_seconds =
            (self.lifetime_seconds).map(|membership_lifetime_seconds| {
                unix_seconds.saturating_add(membership_lifetime_seconds)
            });
        self.expires_at.or(lifetime_end_unix_seconds)
    }
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Invite {
    pub secret: InviteSecret,
    #[serde(rename = "terms")]
    pub options: InviteOptions,
    #[serde(rename = "used")]
    pub use_count: u32,
    #[serde(rename = "cancelled")]
    pub is_cancelled: bool,
    /// Pairs of a joiner's id and its latest attempt number. A replayed request gets no response.
    #[serde(rename = "attempts")]
    pub join_attempts: Vec<(u64, u32)>,
    /// The node ids of the members that this invite has admitted: at most `options.uses`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[serde(rename = "admitted")]
    pub admitted_node_ids: Vec<u64>,
    /// Increases with each invite that this node creates. Invites from the first release have
    /// serial 0.
    #[serde(default)]
    pub serial: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pairing: Option<InvitePairing>,
    /// Whether the invite was created with a root key that is held only in memory. The invite is
    /// valid only while that key remains loaded.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    #[serde(rename = "by_lent_key")]
    pub uses_temporary_root_key: bool,
    /// The id of the roster record that publishes the invite, if any member may admit its holder.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub record_id: Option<u64>,
}

impl Invite {
    pub fn invite_id(&self) -> u64 {
        derive_invite_id(&self.secret)
    }

    /// Returns the id that `invite --list` shows: the high 32 bits of the full id.
    pub fn short_id(&self) -> u32 {
        (self.invite_id() >> 32) as u32
    }

    /// Returns the nameplate of the invite's pairing code, if the invite has a pairing code that
    /// has not expired at `unix_seconds`.
    pub fn get_active_nameplate(&self, unix_seconds: u64) -> Option<u8> {
        let pairing_state = self.pairing.as_ref()?;
        (unix_seconds < self.options.expires).then_some(pairing_state.code.nameplate)
    }

    pub fn reserves_name(&self, member_name: &Name, now_unix_seconds: u64) -> bool {
        self.is_open(now_unix_seconds) && self.options.privileges.name.as_ref() == Some(member_name)
    }

    pub fn has_admitted_revoked_member(&self, roster: &Roster) -> bool {
        // Release 0.1.0 stored only the join attempts, so they are used if the list of admitted
        // members is incomplete.
        let is_admitted_list_incomplete = self.admitted_node_ids.len() < self.use_count as usize;
        let recorded_join_attempts = self
            .join_attempts
            .iter()
            .filter(|_| is_admitted_list_incomplete);
        let mut candidate_node_ids = self
            .admitted_node_ids
            .iter()
            .chain(recorded_join_attempts.map(|(raw_node_id, _)| raw_node_id));
        candidate_node_ids.any(|node_id_integer| roster.is_revoked(NodeId(*node_id_integer)))
    }

    pub fn is_open(&self, now_unix_seconds: u64) -> bool {
        !self.is_cancelled
            && self.use_count < self.options.uses
            && now_unix_seconds < self.options.expires
    }
}

pub fn derive_invite_id(invite_secret: &InviteSecret) -> u64 {
    u64::from_be_bytes(crypto::hash_truncated("invite id", &[invite_secret]))
}
