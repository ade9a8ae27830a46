//! Tests against recorded samples of wire format 1, which every later release must still parse.

use data_encoding::HEXLOWER;

use crate::roster::record::{ROOT_SIGNER_ID, RosterRecord};
use crate::roster::token::InviteToken;
use crate::wire::bundle::{self, BundleBuilder};
use crate::wire::frame::SegmentHeader;
use crate::wire::hello::HelloMessage;
use crate::wire::link_setup::{Beacon, CandidateExchange, HandshakePayload};
use crate::wire::multicast_nack::MulticastNack;
use crate::wire::probe::{TopologyQuery, TraceMessage};
use crate::wire::routing::parse_routing_packet;
use crate::wire::sync::RosterSyncMessage;

pub fn parse_fixture_samples(fixture_text: &str) -> impl Iterator<Item = (&str, Vec<u8>)> {
    let fixture_sample_lines = fixture_text
        .lines()
        .filter(|line| !line.starts_with('#'))
        .map(|line| line.split_once(' ').unwrap());
    fixture_sample_lines
        .map(|(sample_kind, hex)| (sample_kind, HEXLOWER.decode(hex.as_bytes()).unwrap()))
}

#[test]
fn format_1_messages_round_trip_unchanged() {
    let founder_membership = super::SimWorld::new(1, 1)
        .hosts
        .remove(0)
        .persisted_state
        .membership;
    let mesh_prefix = founder_membership.roster.ipv6_prefix;
    let mut tested_wire_sample_kinds = std::collections::BTreeSet::new();
    for (sample_kind, bytes) in
        parse_fixture_samples(include_str!("../../../tests/fixtures/format-1/wire.txt"))
    {
        let mut reencoded_bytes = Vec::new();
        match sample_kind {
            "routing" => {
                reencoded_bytes.push(0);
                parse_routing_packet(mesh_prefix, &bytes)
                    .unwrap()
                    .into_iter()
                    .for_each(|routing_message| {
                        routing_message
                            .unwrap()
                            .write_to(mesh_prefix, &mut reencoded_bytes)
                    });
            }
            "hello" => HelloMessage::parse(&bytes)
                .unwrap()
                .append_encoded(&mut reencoded_bytes),
            "beacon" => reencoded_bytes = Beacon::parse(&bytes).unwrap().to_bytes(),
            "greeting" => reencoded_bytes = HandshakePayload::parse(&bytes).unwrap().to_bytes(),
            "introduction" => {
                reencoded_bytes = CandidateExchange::parse(&bytes).unwrap().to_bytes()
            }
            // Only the first release sends a roster summary of type 0, and that release is no
            // longer accepted.
            "sync" if bytes[0] == 0 => {
                assert!(RosterSyncMessage::parse(&bytes).is_err());
                continue;
            }
            "sync" => reencoded_bytes = RosterSyncMessage::parse(&bytes).unwrap().to_bytes(),
            "trace" => reencoded_bytes = TraceMessage::parse(&bytes).unwrap().to_bytes(),
            "survey" => reencoded_bytes = TopologyQuery::parse(&bytes).unwrap().to_bytes(),
            "piece" => {
                reencoded_bytes = SegmentHeader::parse(&bytes).unwrap().0.to_bytes().to_vec()
            }
            "missed" => reencoded_bytes = MulticastNack::parse(&bytes).unwrap().to_bytes(),
            "bundle" => {
                let mut bundle_builder = BundleBuilder::default();
                for (payload_kind, body) in bundle::parse_bundle(&bytes).unwrap() {
                    bundle_builder.try_push(payload_kind.unwrap(), &body, usize::MAX);
                }
                reencoded_bytes = bundle_builder.encoded_bundle;
            }
            "record" => {
                // The record is re-encoded from its fields and signed again, which gives the same
                // bytes because Ed25519 is deterministic.
                let roster_record = RosterRecord::parse(&bytes).unwrap();
                let signing_key = match roster_record.signer_id {
                    ROOT_SIGNER_ID => founder_membership.root_key.as_ref().unwrap(),
                    _ => &founder_membership.local_identity.signing_key,
                };
                reencoded_bytes = RosterRecord::sign_unstamped(
                    &roster_record.body,
                    roster_record.signer_id,
                    signing_key,
                    &founder_membership.roster.root_public_key,
                );
            }
            "token" => {
                reencoded_bytes = InviteToken::extract_from_text(str::from_utf8(&bytes).unwrap())
                    .unwrap()
                    .encode()
                    .into_bytes()
            }
            _ => continue,
        }
        assert_eq!(reencoded_bytes, bytes, "{sample_kind}");
        tested_wire_sample_kinds.insert(sample_kind);
    }
    assert_eq!(tested_wire_sample_kinds.len(), 13);
}

#[test]
fn first_release_beacon_and_join_request_get_responses_and_handshake_initiation_is_rejected() {
    let response_frame_types: Vec<(&str, Option<u8>)> =
        parse_fixture_samples(include_str!("../../../tests/fixtures/format-1/wire.txt"))
            .filter(|(sample_kind, _)| sample_kind.starts_with("sealed-"))
            .map(|(sample_kind, mut bytes)| {
                let mut world = super::start_simulated_mesh(1, &[(0, 1), (2, 3)]);
                world.stop_node(1, true);
                let invite_options = crate::roster::invite::InviteOptions {
                    uses: 1,
                    expires: u64::MAX,
                    privileges: Default::default(),
                };
                world.hosts[0].halt_node();
                world.hosts[0].persisted_state.persisted_peers.clear();
                world.hosts[0]
                    .persisted_state
                    .membership
                    .create_invite(
                        invite_options,
                        Vec::new(),
                        0,
                        &mut rand::SeedableRng::seed_from_u64(1),
                    )
                    .unwrap();
                world.start_node(0);
                world.run_for(crate::time::seconds(1));
                world.captured_datagrams = Some(Vec::new());
                let sender_address = (
                    crate::sim::network::get_sim_host_address(0, 1),
                    crate::api::config::DEFAULT_PORT,
                )
                    .into();
                world.with_node(0, |node, now| {
                    node.handle_datagram(
                        now,
                        crate::link::Endpoint::new_udp(sender_address, None),
                        &mut bytes,
                    )
                });
                world.run_for(crate::time::millis(20));
                let warnings = world
                    .get_running_node(0)
                    .get_status(world.now, "")
                    .warnings
                    .concat();
                assert_eq!(
                    warnings.contains("is refused, because it runs 0.1.0-446684f"),
                    sample_kind == "sealed-initiation",
                    "{warnings}"
                );
                (
                    sample_kind,
                    world
                        .captured_datagrams
                        .unwrap()
                        .iter()
                        .find(|(_, datagram)| datagram.destination_address == sender_address)
                        .map(|(_, datagram)| datagram.bytes[0]),
                )
            })
            .collect();
    assert_eq!(
        response_frame_types,
        [
            ("sealed-beacon", Some(0x11)),
            ("sealed-initiation", None),
            ("sealed-knock", Some(0x18))
        ]
    );
}
