//! Shared helpers for the roster tests.

mod admission_model;
mod admission_schedules;
mod confirmation;
mod enrolment;
mod grants;
mod lost_changes;
mod model;
mod name_clashes;
mod policy_diffs;
mod published_invites;
mod reconciliation;
mod revocation;
mod roles;
mod schedules;
mod stamps;

use std::collections::BTreeSet;

use rand::SeedableRng;
use rand::seq::SliceRandom;

use super::admin::AdminError;
use super::enrol::{JoinRefusal, Joiner, decrypt_join_request};
use super::invite::{InviteOptions, InvitePrivileges};
use super::keys::NodeIdentity;
use super::membership::LocalMembership;
use super::record::MemberGrant;
use super::token::InviteToken;
use super::*;
use crate::crypto::SecureRng;
use crate::wire::sync::{RecordIdRange, RosterSyncMessage};

fn parse_roster_name(name_text: &str) -> Name {
    name_text.parse().unwrap()
}

fn create_test_network(ipv4_range: &str) -> (LocalMembership, SecureRng) {
    let mut rng = SecureRng::seed_from_u64(7);
    (
        LocalMembership::create_network(
            parse_roster_name("home"),
            ipv4_range.parse().unwrap(),
            parse_roster_name("ana"),
            &mut rng,
        ),
        rng,
    )
}

fn build_invite_options(max_uses: u32, is_admin: bool) -> InviteOptions {
    InviteOptions {
        uses: max_uses,
        expires: 100,
        privileges: InvitePrivileges {
            admin: is_admin,
            tags: vec![parse_roster_name("lab")],
            ..InvitePrivileges::default()
        },
    }
}

fn join_with_token(
    admin_membership: &mut LocalMembership,
    invite_token: &InviteToken,
    joiner_name: &str,
    now_unix_seconds: u64,
    rng: &mut SecureRng,
) -> Result<LocalMembership, JoinRefusal> {
    let mut joiner = Joiner::new(invite_token.clone(), parse_roster_name(joiner_name), rng);
    let (inviter_id, request_bytes) =
        decrypt_join_request(&admin_membership.roster, &joiner.create_join_request(rng)).unwrap();
    assert_eq!(inviter_id, admin_membership.local_identity.node_id);
    joiner
        .handle_join_response(
            &admin_membership
                .process_join_request_without_storage(&request_bytes, now_unix_seconds, rng)
                .unwrap()
                .response_datagram,
        )
        .unwrap()
}

/// Creates and publishes an invite on `admin_membership`.
fn publish_invite(
    admin_membership: &mut LocalMembership,
    options: InviteOptions,
    rng: &mut SecureRng,
) -> InviteToken {
    let invite_token = admin_membership
        .create_invite(options, Vec::new(), 0, rng)
        .unwrap();
    assert_eq!(admin_membership.publish_latest_invite().unwrap().len(), 1);
    invite_token
}

/// Runs a joiner's requests against `member_membership`, with the inviter unreachable. Returns
/// `None` if the joiner gets no final response.
fn join_through_member(
    member_membership: &mut LocalMembership,
    invite_token: &InviteToken,
    joiner_name: &str,
    rng: &mut SecureRng,
) -> Option<Result<LocalMembership, JoinRefusal>> {
    let mut joiner = Joiner::new(invite_token.clone(), parse_roster_name(joiner_name), rng);
    (0..5).find_map(|_| {
        let (recipient_id, request) =
            decrypt_join_request(&member_membership.roster, &joiner.create_join_request(rng))?;
        (recipient_id == enrol::ANY_MEMBER_ID).then_some(())?;
        let admission_decision =
            member_membership.process_admission_request(&request, rng, &mut |_| Ok(()))?;
        joiner.handle_join_response(&admission_decision.response_datagram)
    })
}

/// Signs an admission by `invite_token` for a new node, as a member that has the token can. It is
/// dated just before the expiry. Returns `None` if `roster` lacks the invite.
fn sign_backdated_admission(
    roster: &Roster,
    invite_token: &InviteToken,
    joiner_name: &str,
    rng: &mut SecureRng,
) -> Option<(NodeId, Vec<u8>)> {
    let token_id = invite::derive_invite_id(&invite_token.invite_secret);
    let invite_status = roster
        .find_published_invites(|invite| invite.token_id == token_id)
        .next()?;
    let joiner_identity = NodeIdentity::from_seed(rng.generate_secret());
    let admission_offer = admission_request::AdmissionOffer {
        root_public_key: roster.root_public_key,
        invite_id: invite_status.invite_record.record_id(),
        ipv4: roster.find_free_address(joiner_identity.node_id)?,
        unix_millis: invite_status.invite.invite_options.expires * 1000 - 1,
    };
    let invite_key = invite_records::derive_invite_signing_key(&invite_token.invite_secret);
    let admission_record = admission_offer.sign_admission(
        &joiner_identity,
        parse_roster_name(joiner_name),
        &invite_key,
    );
    Some((joiner_identity.node_id, admission_record))
}

/// Merges all records of `source_membership` into `destination_membership`.
fn copy_records(source_membership: &LocalMembership, destination_membership: &mut LocalMembership) {
    destination_membership
        .roster
        .merge_records(&list_encoded_records(&source_membership.roster));
    destination_membership.update_local_state();
}

fn enrol_member(
    admin_membership: &mut LocalMembership,
    joiner_name: &str,
    as_admin: bool,
    rng: &mut SecureRng,
) -> LocalMembership {
    let invite_token = admin_membership
        .create_invite(build_invite_options(1, as_admin), Vec::new(), 0, rng)
        .unwrap();
    join_with_token(admin_membership, &invite_token, joiner_name, 0, rng).unwrap()
}

fn list_encoded_records(roster: &Roster) -> Vec<Vec<u8>> {
    roster
        .iter_records()
        .map(|roster_record| roster_record.bytes().to_vec())
        .collect()
}

fn get_active_member_names(roster: &Roster) -> BTreeSet<String> {
    roster
        .iter_active_members()
        .map(|member| member.name.to_string())
        .collect()
}

/// Returns records signed by `admin_membership` whose ids XOR to the id of `target_record_bytes`,
/// so that the first release's digest cannot distinguish them from that record. XOR is linear, so
/// given enough records in one id range, some subset sums to any id in that range.
pub fn build_xor_colliding_records(
    admin_membership: &LocalMembership,
    target_record_bytes: &[u8],
) -> Vec<Vec<u8>> {
    let target_record_id = compute_record_id(target_record_bytes);
    let approval_records = (0..).map(|node_number| {
        admin_membership.sign_record(&RecordBody::RouteApproval(
            NodeId(node_number),
            "11.0.0.0/8".parse().unwrap(),
        ))
    });
    let approval_records: Vec<_> = approval_records
        .filter(|approval_record| {
            compute_record_id(approval_record) >> 60 == target_record_id >> 60
        })
        .take(100)
        .collect();
    let mut xor_basis: Vec<(u64, u128)> = Vec::new();
    let reduce_by_basis = |xor_basis: &[(u64, u128)], initial_gf2_vector: (u64, u128)| {
        xor_basis.iter().fold(
            initial_gf2_vector,
            |(record_id, subset_mask), basis_vector| {
                if record_id ^ basis_vector.0 < record_id {
                    (record_id ^ basis_vector.0, subset_mask ^ basis_vector.1)
                } else {
                    (record_id, subset_mask)
                }
            },
        )
    };
    for (approval_index, approval_record) in approval_records.iter().enumerate() {
        xor_basis.push(reduce_by_basis(
            &xor_basis,
            (compute_record_id(approval_record), 1 << approval_index),
        ));
    }
    let (remainder, subset_mask) = reduce_by_basis(&xor_basis, (target_record_id, 0));
    assert_eq!(remainder, 0);
    let indexed_approvals = approval_records.into_iter().enumerate();
    indexed_approvals
        .filter(|(approval_index, _)| subset_mask >> approval_index & 1 == 1)
        .map(|(_, approval_record)| approval_record)
        .collect()
}

fn build_advertisement_with_prefix(prefix: ipnet::IpNet) -> super::record::NodeAdvertisement {
    super::record::NodeAdvertisement {
        prefixes: vec![prefix],
        ..Default::default()
    }
}
