//! Handles the requests that create, list and cancel invites.

use std::collections::BTreeSet;

use anyhow::bail;

use super::handler::{NodeRequestHandler, commit_state_change};
use super::members;
use crate::api::error::{ApiError, ErrorCode};
use crate::api::protocol::EncodedRootKey;
use crate::api::remedy::RemedyAction;
use crate::api::request::{CancelInvite, CreateInvite, ListInvites};
use crate::api::response::{CreatedInvite, InviteEntry, InviteList, InviteState, ReplacedMember};
use crate::daemon::shared::SharedDaemonState;
use crate::node::Node;
use crate::roster::invite::{Invite, InviteOptions, InvitePrivileges};
use crate::time::{Instant, seconds};
use crate::units::{Expiry, HumanDuration};
use crate::wire::address::{PeerAddress, TransportScheme};
use crate::wire::features::FeatureSet;

const DEFAULT_INVITE_EXPIRY: Expiry = Expiry::After(HumanDuration(seconds(24 * 3600)));

pub async fn create_invite(
    shared_daemon_state: &SharedDaemonState,
    mut api_request: CreateInvite,
    root_key: Option<EncodedRootKey>,
) -> anyhow::Result<CreatedInvite> {
    api_request.endpoints = resolve_endpoints(api_request.endpoints).await?;
    commit_state_change(shared_daemon_state, api_request, root_key).await
}

/// Validates `invite_endpoints`, and adds the IP addresses of each UDP endpoint that is a host
/// name, because the joiner may be unable to resolve it.
async fn resolve_endpoints(
    invite_endpoints: Vec<PeerAddress>,
) -> Result<Vec<PeerAddress>, ApiError> {
    let build_error =
        |error_message: String| ApiError::new(ErrorCode::InvalidParams, error_message);
    let mut resolved_endpoints = Vec::new();
    for endpoint in invite_endpoints {
        if endpoint.split_zone().is_some() {
            return Err(build_error(format!(
                "{endpoint} names an interface of this machine, so it cannot go in an invite. Pass the address to `join --peer`, with the joining machine's interface"
            )));
        }
        if !endpoint.is_shareable() {
            return Err(build_error(format!(
                "{endpoint} is too long for an invite. Use a shorter name, or its address"
            )));
        }
        resolved_endpoints.push(endpoint.clone());
        if !endpoint.uses_stream_transport() && endpoint.to_socket_address().is_none() {
            let resolved_addresses =
                tokio::net::lookup_host((endpoint.host.as_str(), endpoint.port))
                    .await
                    .map_err(|error| build_error(format!("cannot resolve {endpoint}: {error}")))?;
            resolved_endpoints.extend(
                resolved_addresses.map(|address| PeerAddress::new(TransportScheme::Udp, address)),
            );
        }
    }
    Ok(resolved_endpoints)
}

/// Returns the first pair of parameters in `api_request` that exclude each other.
fn find_conflicting_params(api_request: &CreateInvite) -> Option<[&'static str; 2]> {
    let is_multi_use_invite = api_request.uses.is_some_and(|max_uses| max_uses.get() > 1);
    let is_replacement = api_request.replace.is_some();
    let parameter_conflict_checks = [
        (
            ["name", "uses"],
            api_request.name.is_some() && is_multi_use_invite,
        ),
        (
            ["address", "uses"],
            api_request.address.is_some() && is_multi_use_invite,
        ),
        (
            ["replace", "address"],
            is_replacement && api_request.address.is_some(),
        ),
        (["replace", "uses"], is_replacement && is_multi_use_invite),
        (
            ["replace", "name"],
            is_replacement && api_request.name.is_some(),
        ),
        (["replace", "admin"], is_replacement && api_request.admin),
        (
            ["replace", "tags"],
            is_replacement && !api_request.tags.is_empty(),
        ),
    ];
    parameter_conflict_checks
        .into_iter()
        .find_map(|(parameter_names, is_conflict)| is_conflict.then_some(parameter_names))
}

impl NodeRequestHandler for CreateInvite {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<CreatedInvite> {
        if let Some([first_parameter, second_parameter]) = find_conflicting_params(&self) {
            let error_message =
                format!("`{first_parameter}` cannot be used with `{second_parameter}`");
            bail!(ApiError::new(ErrorCode::InvalidParams, error_message));
        }
        let member_lifetime = self.member_lifetime.unwrap_or(Expiry::Never);
        members::resolve_expiry(node, now, member_lifetime)?;
        let (lifetime_seconds, expires_at) = match member_lifetime {
            Expiry::After(member_lifetime) => (Some(member_lifetime.0.as_secs()), None),
            Expiry::At(time) => (Some(time - node.wall_clock(now).as_secs()), Some(time)),
            Expiry::Never => (None, None),
        };
        let (invite_privileges, replaced_member) = if let Some(member_selector) = &self.replace {
            let replaced_member_name = members::resolve_member_name(node, member_selector)?;
            let invite_privileges = node
                .membership()
                .build_replacement_privileges(&replaced_member_name, lifetime_seconds)?;
            let unrevoked_member = members::resolve_member(node, member_selector).ok();
            (
                invite_privileges,
                Some(ReplacedMember {
                    name: replaced_member_name,
                    revoked: unrevoked_member.is_none(),
                    admin: unrevoked_member.is_some_and(|member| member.admin),
                }),
            )
        } else {
            let invite_privileges = InvitePrivileges {
                admin: self.admin,
                tags: self.tags,
                lifetime_seconds,
                name: self.name,
                ..InvitePrivileges::default()
            };
            (invite_privileges, None)
        };
        let invite_lifetime = self.lifetime.unwrap_or(DEFAULT_INVITE_EXPIRY);
        let Some(invite_expires_at) = members::resolve_expiry(node, now, invite_lifetime)? else {
            let error_message =
                "an invite must expire: give a length of time or a date, not `never`";
            bail!(ApiError::new(ErrorCode::InvalidParams, error_message));
        };
        let invite_options = InviteOptions {
            uses: self.uses.map_or(1, u32::from),
            expires: invite_expires_at.min(expires_at.unwrap_or(u64::MAX)),
            privileges: InvitePrivileges {
                expires_at,
                ipv4: self.address,
                requires_inviter: self.require_inviter,
                ..invite_privileges
            },
        };
        let (token_or_code, pairing_code_id) = if self.pairing_code {
            let (pairing_code, invite_id) =
                node.create_invite_with_code(now, invite_options, &self.endpoints)?;
            (pairing_code.to_string(), Some(format_invite_id(invite_id)))
        } else {
            (
                node.create_invite(now, invite_options, &self.endpoints)?
                    .encode(),
                None,
            )
        };
        let roster = node.roster();
        let mut outdated_members = Vec::new();
        if !roster.requires_features(FeatureSet::PUBLISHED_INVITES) {
            outdated_members = roster.list_members_lacking_features(FeatureSet::PUBLISHED_INVITES);
        }
        let latest_invite = node.membership().invites.last();
        Ok(CreatedInvite {
            requires_inviter: latest_invite.is_none_or(|invite| invite.record_id.is_none()),
            outdated_members,
            invite: token_or_code,
            code_id: pairing_code_id,
            replaces: replaced_member,
        })
    }
}

impl NodeRequestHandler for ListInvites {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<InviteList> {
        let unix_seconds = node.wall_clock(now).as_secs();
        let membership = node.membership();
        let local_invites = membership.invites.iter();
        let local_invite_ids: BTreeSet<_> = local_invites.clone().map(Invite::invite_id).collect();
        let other_invite_entries = (membership.roster)
            .find_published_invites(|invite| !local_invite_ids.contains(&invite.token_id))
            .filter(|invite_status| {
                invite_status.is_open(unix_seconds) && membership.require_admin().is_ok()
            })
            .map(|invite_status| {
                let options = &invite_status.invite.invite_options;
                let inviter = (membership.roster)
                    .get_current_or_former_member(invite_status.invite_record.get_author());
                InviteEntry {
                    id: format_invite_id(invite_status.invite.short_id()),
                    state: InviteState::Open,
                    wrong_tries: None,
                    uses: options.uses,
                    used: invite_status.use_count,
                    expires: options.expires,
                    admin: options.privileges.admin,
                    tags: options.privileges.tags.clone(),
                    name: options.privileges.name.clone(),
                    inviter: inviter.map(|inviter| inviter.name.to_string()),
                }
            });
        let invite_entries = local_invites
            .map(|invite| to_invite_entry(invite, unix_seconds))
            .chain(other_invite_entries)
            .collect();
        Ok(InviteList {
            invites: invite_entries,
        })
    }
}

impl NodeRequestHandler for CancelInvite {
    fn execute_request(self, node: &mut Node, now: Instant) -> anyhow::Result<()> {
        let Ok(invite_id) = u32::from_str_radix(&self.id, 16) else {
            let error_message = format!("`id` must be 8 hexadecimal digits, not {:?}", self.id);
            bail!(ApiError::new(ErrorCode::InvalidParams, error_message));
        };
        if !node.cancel_invite(now, invite_id)? {
            let error_message = format!(
                "this node has issued no invite {}",
                format_invite_id(invite_id)
            );
            bail!(
                ApiError::new(ErrorCode::NotFound, error_message)
                    .with_remedy_action("list its invites", RemedyAction::ListInvites)
            );
        }
        Ok(())
    }
}

fn format_invite_id(invite_id: u32) -> String {
    format!("{invite_id:08x}")
}

fn to_invite_entry(invite: &Invite, unix_seconds: u64) -> InviteEntry {
    let invite_options = &invite.options;
    let invite_state = if invite.is_open(unix_seconds) {
        InviteState::Open
    } else if invite.is_cancelled {
        InviteState::Cancelled
    } else if invite.use_count >= invite_options.uses {
        InviteState::Used
    } else {
        InviteState::Expired
    };
    InviteEntry {
        id: format_invite_id(invite.short_id()),
        state: invite_state,
        wrong_tries: invite
            .pairing
            .as_ref()
            .map(|pairing_state| pairing_state.wrong_tries),
        uses: invite_options.uses,
        used: invite.use_count,
        expires: invite_options.expires,
        admin: invite_options.privileges.admin,
        tags: invite_options.privileges.tags.clone(),
        name: invite_options.privileges.name.clone(),
        inviter: None,
    }
}
