//! Admin commands that change the membership of a running node.

use std::collections::BTreeSet;

use ed25519_dalek::SigningKey;
use ipnet::IpNet;

use crate::link::{Endpoint, is_dialable};
use crate::node::{Node, PersistUrgency};
use crate::roster::Member;
use crate::roster::admin::AdminError;
use crate::roster::invite::InviteOptions;
use crate::roster::membership::LocalMembership;
use crate::roster::name::Name;
use crate::roster::pairing::{InvitePairing, PAIRING_CODE_LIFETIME_SECONDS};
use crate::roster::pairing_code::PairingCode;
use crate::roster::policy_state::LocalPolicyState;
use crate::roster::revoke::RevocationReport;
use crate::roster::roles::RoleChangeReport;
use crate::roster::token::{InviteToken, MAX_INVITE_ENDPOINTS};
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::address::PeerAddress;
use crate::wire::features::FeatureSet;

/// The maximum number of other members' endpoints in an invite. These endpoints let a joiner reach
/// an inviter that is behind a NAT.
const MAX_OTHER_MEMBER_ENDPOINTS: usize = 2;
/// The maximum number of host names and WebSocket addresses in an invite. Each adds about 40
/// characters to the token.
const MAX_INVITE_ADDRESSES: usize = 4;

/// Orders the hubs' host names and WebSocket addresses for an invite, which may not hold them all.
/// Host names come first, because they stay valid when a hub moves. The hubs take turns, starting
/// with `inviter_id`, and one WebSocket address is among the first two entries.
fn rank_hub_names_and_urls(
    hubs_with_addresses: &[(NodeId, &[PeerAddress])],
    inviter_id: NodeId,
) -> Vec<PeerAddress> {
    let mut ranked_addresses = Vec::new();
    for (hub_id, addresses) in hubs_with_addresses {
        let names_and_urls = (addresses.iter()).filter(|address| {
            address.uses_stream_transport() || address.to_socket_address().is_none()
        });
        for (address_index, address) in names_and_urls.enumerate() {
            let is_ip_address = address.to_socket_address().is_some();
            ranked_addresses.push((
                (is_ip_address, address_index, *hub_id != inviter_id),
                address,
            ));
        }
    }
    ranked_addresses.sort_by_key(|(rank, _)| *rank);
    let mut addresses: Vec<_> = ranked_addresses
        .into_iter()
        .map(|(_, address)| address.clone())
        .collect();
    if let Some(websocket_index @ 2..) = addresses
        .iter()
        .position(PeerAddress::uses_stream_transport)
    {
        addresses[1..=websocket_index].rotate_right(1);
    }
    addresses
}

impl Node {
    /// Creates an invite and returns its token. `extra_invite_addresses` are addresses that the
    /// admin supplies and the node may not know, such as a forwarded port.
    pub fn create_invite(
        &mut self,
        now: Instant,
        invite_options: InviteOptions,
        extra_invite_addresses: &[PeerAddress],
    ) -> Result<InviteToken, AdminError> {
        let to_udp_endpoint = |address: &PeerAddress| {
            address
                .to_socket_address()
                .filter(|_| !address.uses_stream_transport())
        };
        let hubs_with_addresses = self.roster().list_hubs();
        let find_hub_endpoint = |addresses: &[PeerAddress]| {
            (addresses.iter().filter_map(to_udp_endpoint)).find(|endpoint| is_dialable(*endpoint))
        };
        let hub_names_and_urls = rank_hub_names_and_urls(&hubs_with_addresses, self.id());
        let mut other_member_endpoints: Vec<_> = self
            .link_layer
            .links_view()
            .publicly_reachable_neighbours()
            .collect();
        for (hub_id, addresses) in &hubs_with_addresses {
            if *hub_id != self.id()
                && !other_member_endpoints
                    .iter()
                    .any(|(node_id, _)| node_id == hub_id)
            {
                other_member_endpoints
                    .extend(find_hub_endpoint(addresses).map(|endpoint| (*hub_id, endpoint)));
            }
        }
        let other_endpoints = other_member_endpoints
            .into_iter()
            .map(|(_, address)| address)
            .take(MAX_OTHER_MEMBER_ENDPOINTS);
        // This node may reach a hub at another address than the one that the hub advertises.
        let advertised_endpoints = (hubs_with_addresses.iter())
            .filter(|(hub_id, _)| *hub_id != self.id())
            .filter_map(|(_, addresses)| find_hub_endpoint(addresses))
            .take(MAX_OTHER_MEMBER_ENDPOINTS);
        // A hub that is dialled by host name, or is behind a forwarded port, accepts WebSockets on
        // the same host.
        let local_websocket_port = self
            .config
            .websocket_port
            .filter(|_| self.config.websocket_url.is_none());
        let to_websocket_address =
            |address: &PeerAddress| Some(address.to_websocket_address(local_websocket_port?.get()));
        let mut peer_addresses = Vec::new();
        for address in extra_invite_addresses
            .iter()
            .filter(|address| to_udp_endpoint(address).is_none())
            .cloned()
            .chain(
                extra_invite_addresses
                    .iter()
                    .find(|address| !address.uses_stream_transport())
                    .and_then(to_websocket_address),
            )
            .chain(hub_names_and_urls)
        {
            if !peer_addresses.contains(&address)
                && address.is_shareable()
                && peer_addresses.len() < MAX_INVITE_ADDRESSES
            {
                peer_addresses.push(address);
            }
        }
        let mut invite_endpoints = Vec::new();
        for endpoint in extra_invite_addresses
            .iter()
            .chain(&self.config.advertise_endpoints)
            .filter_map(to_udp_endpoint)
            .chain(other_endpoints)
            .chain(advertised_endpoints)
            .chain(self.link_layer.links_view().local_endpoints())
        {
            if !invite_endpoints.contains(&endpoint)
                && invite_endpoints.len() < MAX_INVITE_ENDPOINTS
            {
                invite_endpoints.push(endpoint);
            }
        }
        let (addresses, unverified_addresses) = peer_addresses.into_iter().partition(|address| {
            extra_invite_addresses.contains(address) || self.is_verified_address(address)
        });
        let unix_seconds = self.wall_clock(now).as_secs();
        self.request_persist(PersistUrgency::BeforeSending);
        self.update_roster_clock(now);
        let (invite_token, added_records) = self.commit_change(|membership, rng| {
            let invite_token =
                membership.create_invite(invite_options, invite_endpoints, unix_seconds, rng)?;
            Ok((invite_token, membership.publish_latest_invite()?))
        })?;
        if !added_records.is_empty() {
            self.propagate_added_records(now, added_records, None);
            self.process_events(now);
        }
        Ok(InviteToken {
            verified_addresses: addresses,
            unverified_addresses,
            ..invite_token
        }
        .trim_to_fit())
    }

    /// Creates an invite and a pairing code that each joiner exchanges for its token.
    /// Returns the code and the invite's short id.
    pub fn create_invite_with_code(
        &mut self,
        now: Instant,
        mut invite_options: InviteOptions,
        extra_invite_addresses: &[PeerAddress],
    ) -> Result<(PairingCode, u32), AdminError> {
        let unix_seconds = self.wall_clock(now).as_secs();
        let invites = &self.membership.invites;
        let is_code_id_unused = |pairing_nameplate: &u8| {
            !invites
                .iter()
                .any(|invite| invite.get_active_nameplate(unix_seconds) == Some(*pairing_nameplate))
        };
        // If two admins share a nameplate, each use of one code counts as a wrong guess at the other.
        let is_nameplate_unique = |pairing_nameplate: &u8| {
            let mut inviters = self
                .membership
                .roster
                .iter_pairing_inviters(*pairing_nameplate);
            is_code_id_unused(pairing_nameplate) && inviters.next().is_none()
        };
        let pairing_nameplate = PairingCode::pick_nameplate(is_nameplate_unique, &mut self.rng)
            .or_else(|| PairingCode::pick_nameplate(is_code_id_unused, &mut self.rng))
            .ok_or(AdminError::TooManyInvites)?;
        invite_options.expires = unix_seconds + PAIRING_CODE_LIFETIME_SECONDS;
        // Only the inviter can check a code, so publishing the invite would gain nothing.
        invite_options.privileges.requires_inviter = true;
        let encoded_invite_token = self
            .create_invite(now, invite_options, extra_invite_addresses)?
            .encode();
        let pairing_code = PairingCode::new(pairing_nameplate, &mut self.rng);
        let invite = self
            .membership
            .invites
            .last_mut()
            .expect("the invite was created above");
        invite.pairing = Some(InvitePairing {
            code: pairing_code,
            token: encoded_invite_token,
            wrong_tries: 0,
        });
        let short_invite_id = invite.short_id();
        self.apply_roster_delta(now);
        self.process_events(now);
        Ok((pairing_code, short_invite_id))
    }

    /// Returns whether a joiner may dial `address` even if it is private. An address that only
    /// another member has published qualifies only if this node has had a link to that member at
    /// that IP address.
    fn is_verified_address(&self, address: &PeerAddress) -> bool {
        if !address.uses_stream_transport() {
            return self.config.advertise_endpoints.contains(address);
        }
        let is_own_websocket_url = self.config.websocket_url.as_ref() == Some(address);
        let dial_target = Endpoint::from_peer_address(address)
            .and_then(|endpoint| self.link_layer.links_view().find_dial_target(endpoint));
        is_own_websocket_url
            || dial_target.is_none_or(|dial_target| {
                let literal_ip = address
                    .to_socket_address()
                    .map(|socket_address| socket_address.ip());
                dial_target.websocket_address == *address
                    && dial_target
                        .url_publisher
                        .is_none_or(|url_publisher_addresses| {
                            literal_ip.is_some()
                                && literal_ip == url_publisher_addresses.last_udp_link_ip
                        })
            })
    }

    /// Cancels the invite whose short id is `short_invite_id`. Returns whether such an invite
    /// exists.
    pub fn cancel_invite(
        &mut self,
        now: Instant,
        short_invite_id: u32,
    ) -> Result<bool, AdminError> {
        self.update_roster_clock(now);
        let added_records =
            self.commit_change(|membership, _| membership.cancel_invite(short_invite_id))?;
        let is_invite_found = added_records.is_some();
        self.propagate_added_records(now, added_records.unwrap_or_default(), None);
        self.process_events(now);
        Ok(is_invite_found)
    }

    /// Promotes the member `member_name` if `is_admin` is true, and demotes it otherwise.
    pub fn set_member_role(
        &mut self,
        now: Instant,
        member_name: &Name,
        is_admin: bool,
    ) -> Result<RoleChangeReport, AdminError> {
        self.update_roster_clock(now);
        let (records, report) = if is_admin {
            self.membership.sign_promotion(member_name)?
        } else {
            self.membership.sign_demotion(member_name)?
        };
        self.commit_records(now, &records).map(|()| report)
    }

    /// Sets the expiry of the member `member_name` to `expires_at`, in Unix seconds, or removes it.
    pub fn set_member_expiry(
        &mut self,
        now: Instant,
        member_name: &Name,
        expires_at: Option<u64>,
    ) -> Result<(), AdminError> {
        self.update_roster_clock(now);
        let records = self
            .membership
            .sign_expiry_change(member_name, expires_at)?;
        self.commit_records(now, &records)
    }

    pub fn revoke_member(
        &mut self,
        now: Instant,
        member_name: &Name,
        revoke_enrolled_members: bool,
    ) -> Result<RevocationReport, AdminError> {
        self.update_roster_clock(now);
        let (signed_records, revocation_report) = self
            .membership
            .sign_revocation(member_name, revoke_enrolled_members)?;
        self.commit_records(now, &signed_records)
            .map(|()| revocation_report)
    }

    /// Revokes all of `member_names` in one transaction, and returns each with its report.
    pub fn revoke_members(
        &mut self,
        now: Instant,
        member_names: &BTreeSet<Name>,
        revoke_enrolled_members: bool,
    ) -> Result<Vec<(Name, RevocationReport)>, AdminError> {
        self.update_roster_clock(now);
        let (added_records, reports) = self.commit_change(|membership, _| {
            // Admins are revoked last, because that may remove the members that they enrolled.
            let mut members = (member_names.iter())
                .map(|member_name| membership.find_member_by_name(member_name).cloned())
                .collect::<Result<Vec<_>, _>>()?;
            members.sort_by_key(Member::has_admin_grant);
            let (mut added_records, mut reports) = (Vec::new(), Vec::new());
            for Member { id, name, .. } in members {
                // An earlier revocation may have renamed the loser of a name conflict.
                let current_name = (membership.roster.get_current_or_former_member(id))
                    .map_or_else(|| name.clone(), |member| member.name.clone());
                let (signed_records, report) =
                    membership.sign_revocation(&current_name, revoke_enrolled_members)?;
                added_records.extend(membership.apply_records(&signed_records)?);
                reports.push((name, report));
            }
            Ok((added_records, reports))
        })?;
        self.propagate_added_records(now, added_records, None);
        self.generate_mesh_key(now);
        self.process_events(now);
        Ok(reports)
    }

    /// Approves `prefixes` as routes through the member `gateway_name`, or withdraws their approval
    /// if `is_approved` is false.
    pub fn set_prefix_approval(
        &mut self,
        now: Instant,
        gateway_name: &Name,
        prefixes: &[IpNet],
        is_approved: bool,
    ) -> Result<(), AdminError> {
        self.update_roster_clock(now);
        let sign_approval_change = if is_approved {
            LocalMembership::sign_route_approval
        } else {
            LocalMembership::sign_route_withdrawal
        };
        let signed_records: Result<Vec<_>, _> = prefixes
            .iter()
            .map(|prefix| sign_approval_change(&self.membership, gateway_name, *prefix))
            .collect();
        self.commit_records(now, &signed_records?.concat())
    }

    /// See [`Membership::readmit_member`].
    pub fn readmit_member(&mut self, now: Instant, member_name: &Name) -> Result<(), AdminError> {
        self.update_roster_clock(now);
        let added_records =
            self.commit_change(|membership, _| membership.readmit_member(member_name))?;
        self.propagate_added_records(now, added_records, None);
        self.generate_mesh_key(now);
        self.process_events(now);
        Ok(())
    }

    pub fn rename_member(
        &mut self,
        now: Instant,
        current_name: &Name,
        new_name: &Name,
    ) -> Result<(), AdminError> {
        self.update_roster_clock(now);
        let signed_records =
            self.membership
                .sign_rename(current_name, new_name, self.wall_clock(now).as_secs())?;
        self.commit_records(now, &signed_records)
    }

    pub fn update_member_tags(
        &mut self,
        now: Instant,
        member_name: &Name,
        added_tags: &[Name],
        removed_tags: &[Name],
    ) -> Result<(), AdminError> {
        self.update_roster_clock(now);
        let signed_records =
            self.membership
                .sign_tag_changes(member_name, added_tags, removed_tags)?;
        self.commit_records(now, &signed_records)
    }

    /// Runs `admin_operation` with `root_key` as the root key. Afterwards the key is retained, in
    /// memory only, if `admin_operation` created an invite.
    pub fn run_with_root_key<T>(
        &mut self,
        now: Instant,
        root_key: SigningKey,
        admin_operation: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let last_invite_serial = self.membership.invites.last().map(|invite| invite.serial);
        let previous_root_key = self.membership.root_key.replace(root_key);
        self.membership.is_root_key_temporary = previous_root_key.is_none();
        let result = admin_operation(self);
        self.membership.is_root_key_temporary = false;
        let temporary_root_key =
            std::mem::replace(&mut self.membership.root_key, previous_root_key);
        if let Some(invite) = self
            .membership
            .invites
            .last_mut()
            .filter(|invite| Some(invite.serial) != last_invite_serial)
        {
            invite.uses_temporary_root_key = true;
            self.membership.temporary_root_key = temporary_root_key;
            self.roster_check_at = now;
        }
        result
    }

    pub fn clear_root_key(&mut self) {
        self.membership.root_key = None;
    }

    pub fn set_groups_sealed(
        &mut self,
        now: Instant,
        prefixes: &[IpNet],
        is_sealed: bool,
    ) -> Result<(), AdminError> {
        self.update_roster_clock(now);
        let signed_records = self
            .membership
            .sign_group_encryption_records(&prefixes.iter().copied().collect(), is_sealed)?;
        self.commit_records(now, &signed_records)
    }

    pub fn apply_policy(&mut self, now: Instant, policy_text: &str) -> Result<(), AdminError> {
        self.update_roster_clock(now);
        let signed_records = self.membership.sign_policy(policy_text)?;
        let added_records = self.commit_change(|membership, _| {
            // A policy that this admin applies locally takes effect at once, so the node stops
            // waiting for one from the network.
            membership.policy_state = LocalPolicyState::Text(policy_text.to_owned());
            membership.restore_state = None;
            membership.apply_records(&signed_records)
        })?;
        self.propagate_added_records(now, added_records, None);
        self.process_events(now);
        Ok(())
    }

    /// Adds the signed `signed_records` to the roster and sends them to neighbours. The records
    /// need not have been signed by this node.
    pub fn commit_records(
        &mut self,
        now: Instant,
        signed_records: &[Vec<u8>],
    ) -> Result<(), AdminError> {
        let added_records =
            self.commit_change(|membership, _| membership.apply_records(signed_records))?;
        self.propagate_added_records(now, added_records, None);
        self.generate_mesh_key(now);
        self.process_events(now);
        Ok(())
    }

    /// Makes the network require `features`. Members that lack one are disconnected.
    pub fn require_features(
        &mut self,
        now: Instant,
        features: FeatureSet,
    ) -> Result<(), AdminError> {
        self.update_roster_clock(now);
        match self.membership.sign_feature_requirement(features)? {
            Some(signed_record) => self.commit_records(now, &[signed_record]),
            None => Ok(()),
        }
    }

    /// If this node is an admin, makes the network require the features that every member now
    /// supports. A partial or outdated roster could omit a member that runs an older release, so a
    /// neighbour must first confirm that its roster matches the local roster.
    pub(in crate::node) fn raise_required_features(&mut self, now: Instant) {
        let roster = self.roster();
        if roster.requires_features(FeatureSet::all_supported())
            || self.membership.require_admin().is_err()
        {
            return;
        }
        let common_features = roster.get_common_features();
        let is_roster_complete = self.membership.policy_state.policy_text().is_some()
            && roster.iter_all_members().any(Member::is_founder);
        if roster.requires_features(common_features) || !is_roster_complete {
            return;
        }
        if !self.link_layer.links_view().is_roster_confirmed() {
            let neighbour_ids: Vec<_> = self.link_layer.neighbours().keys().copied().collect();
            for neighbour_id in neighbour_ids {
                self.link_layer
                    .reprobe_on_roster_mismatch(now, neighbour_id);
            }
        } else if let Err(error) = self.require_features(now, common_features) {
            tracing::warn!("cannot raise the network's required features: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_hub_has_one_name_before_any_has_two() {
        let hub_addresses =
            ["a1 a2 wss://a1 wss://a2 192.0.2.1", "b1 b2", "c1"].map(|address_texts| {
                Vec::<PeerAddress>::from_iter(
                    address_texts.split(' ').map(|text| text.parse().unwrap()),
                )
            });
        let hubs: Vec<_> = (1..)
            .map(NodeId)
            .zip(hub_addresses.iter().map(Vec::as_slice))
            .collect();
        let ranked_addresses = rank_hub_names_and_urls(&hubs, NodeId(3));
        assert_eq!(
            Vec::from_iter(
                ranked_addresses[..MAX_INVITE_ADDRESSES]
                    .iter()
                    .map(ToString::to_string)
            ),
            ["c1:26956", "wss://a1:443", "a1:26956", "b1:26956"]
        );
    }
}
