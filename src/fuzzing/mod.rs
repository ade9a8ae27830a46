//! Entry points for the fuzz targets in `tests/fuzz`. The tests run the same functions on seeded
//! input.

pub mod files;
pub mod requests;
pub mod streams;

use std::net::IpAddr;

use crate::crypto::{SecretKeyBytes, multi_recipient};
use crate::ip::ethernet::{EthernetEmulator, EthernetFrameKind};
use crate::ip::offload::{self, OffloadMetadata};
use crate::ip::packet::IpPacketInfo;
use crate::ip::{dns, group_listeners, icmp};
use crate::link::Endpoint;
use crate::link::{SegmentReassembler, SegmentedFrame};
use crate::node::{NodeEvent, PersistedState};
use crate::roster::seals::SealedGroupPrefixes;
use crate::wire::sealed::{self, GroupKeyGrant, GroupKeyMessage, SignedSealedPacket};

use crate::roster::admission_request::{AdmissionOffer, AdmissionRequest};
use crate::roster::record::RosterRecord;

use crate::sim::{SegmentConfig, SimHost, SimWorld, TrafficDestination, TrafficFlow};
use crate::time::{millis, seconds};
use crate::wire::bundle::{self, BundleBuilder};
use crate::wire::bytes::{WireReader, WireWriter};
use crate::wire::diagnostic::{
    DiagnosticMessage, LinkSample, MeasurementDepth, PathProbe, ProbeTarget,
};
use crate::wire::frame::{
    GroupForwardingMode, GroupHeader, PayloadKind, RouteHeader, SealedFrameHeader, SegmentHeader,
};
use crate::wire::hello::{ArrivalTimestamp, HelloMessage, SelectiveAck};
use crate::wire::link_setup::{Beacon, CandidateExchange, HandshakePayload};
use crate::wire::mesh_key::{MeshKeyRecoveryMessage, RotatedMeshKey};
use crate::wire::multicast_nack::MulticastNack;
use crate::wire::multicast_nack::NackBitmap;
use crate::wire::probe::{TopologyQuery, TraceMessage};
use crate::wire::routing;
use crate::wire::speed_test::{SpeedTestBody, SpeedTestMessage, TransferDirection};
use crate::wire::sync::{RecordIdRange, RosterSyncMessage};

const MULTICAST_GROUP: [u8; 4] = [239, 1, 2, 3];
/// Opcodes of the fuzz script steps that do not send an encrypted payload. The opcode of any other
/// step is a [`PayloadKind`].
const FUZZ_OPCODE_HOST_PACKET: u8 = 0xf0;
const FUZZ_OPCODE_DATAGRAM: u8 = 0xf1;
const FUZZ_OPCODE_RELAY_FRAME: u8 = 0xf2;
const FUZZ_OPCODE_PAUSE: u8 = 0xf3;

/// Passes `fuzz_input` to every wire-format parser. Each valid routing message is encoded again,
/// and the result must parse.
pub fn fuzz_wire_parsers(fuzz_input: &[u8]) {
    let bytes = fuzz_input.get(3..).unwrap_or_default();
    let mesh_prefix = ROSTER.with(|roster| roster.ipv6_prefix);
    for routing_message in routing::parse_routing_packet(mesh_prefix, bytes)
        .into_iter()
        .flatten()
        .flatten()
    {
        let mut reencoded_packet = vec![0];
        routing_message.write_to(mesh_prefix, &mut reencoded_packet);
        assert!(
            matches!(
                routing::parse_routing_packet(mesh_prefix, &reencoded_packet).as_deref(),
                Ok([Ok(_)])
            ),
            "a re-encoded routing message must parse"
        );
    }
    _ = (
        SealedFrameHeader::parse(bytes),
        RouteHeader::parse(bytes),
        GroupHeader::parse(bytes),
        HelloMessage::parse(bytes),
        Beacon::parse(bytes),
    );
    _ = (
        HandshakePayload::parse(bytes),
        CandidateExchange::parse(bytes),
        RosterSyncMessage::parse(bytes),
        TraceMessage::parse(bytes),
        TopologyQuery::parse(bytes),
        DiagnosticMessage::parse(bytes),
        SpeedTestMessage::parse(bytes),
        RosterRecord::parse(bytes),
        crate::roster::receipt::RevocationReceipt::parse(bytes),
        crate::roster::stamp::RecordStamp::parse_suffix(
            bytes,
            crate::roster::record::ROOT_SIGNER_ID,
        ),
    );
    _ = (
        bundle::parse_bundle(bytes),
        MulticastNack::parse(bytes),
        SegmentHeader::parse(bytes).map(|(segment_header, _)| segment_header.byte_range()),
    );
    _ = (
        SignedSealedPacket::parse(bytes),
        sealed::BatchManifest::parse(bytes),
        sealed::ManifestListedPacket::parse(bytes),
        GroupKeyMessage::parse(bytes),
        SealedGroupPrefixes::read(&mut WireReader::new(bytes)),
    );
    _ = (
        crate::wire::presence_query::PresenceQueryMessage::parse(bytes),
        crate::wire::flow_query::FlowQuery::parse(bytes),
        crate::roster::policy_annex::PolicyAnnex::parse(bytes),
        crate::wire::key_exchange::KeyExchangePart::parse(bytes),
        crate::roster::pairing::PairingMessage::parse(bytes),
    );
    let invite_signing_key = crate::roster::invite_records::derive_invite_signing_key(&[0; 16]);
    _ = (
        AdmissionOffer::parse(bytes),
        AdmissionRequest::parse_and_verify(bytes, &invite_signing_key.verifying_key(), &[0; 32]),
    );
    _ = (
        RotatedMeshKey::parse(bytes),
        MeshKeyRecoveryMessage::parse(bytes),
    );
    let dummy_secret_key = SecretKeyBytes::new([1; 32]);
    _ = multi_recipient::decrypt_datagram(&dummy_secret_key, &dummy_secret_key, bytes);
    let input_text = String::from_utf8_lossy(bytes);
    _ = (
        input_text.parse::<crate::units::Expiry>().map(String::from),
        input_text.parse::<crate::roster::pairing_code::PairingCode>(),
        crate::roster::token::InviteToken::extract_from_text(&input_text),
    );
    let mut ethernet_emulator = EthernetEmulator::new([0; 6]);
    if let EthernetFrameKind::NeighbourQuery(query) = ethernet_emulator.classify_frame(bytes) {
        ethernet_emulator.build_neighbour_reply(query);
    }
    let datagram_size = fuzz_input.first_chunk().map_or(0, |encoded_datagram_size| {
        u16::from_be_bytes(*encoded_datagram_size).into()
    });
    if let Some(mut segmented_frame) =
        SegmentedFrame::from_datagrams(&mut bytes.to_vec(), datagram_size)
    {
        assert_eq!(
            SegmentReassembler::default()
                .reassemble_frame(&segmented_frame)
                .len(),
            segmented_frame.frame_len()
        );
        segmented_frame.rewrite_headers(
            segmented_frame
                .relay_header_and_tag()
                .first_chunk()
                .expect("the array starts with the relay header"),
        );
    }
    _ = (
        icmp::build_host_unreachable(bytes),
        ROSTER.with(|roster| dns::classify_query(bytes, roster, crate::wire::NodeId(0))),
    );
    if let Ok(packet_info) = IpPacketInfo::parse(bytes) {
        _ = group_listeners::parse_membership_report(&packet_info, bytes);
        let offload_metadata = OffloadMetadata {
            partial_checksum: Some((fuzz_input[0].into(), 16)),
            segment_len: Some(fuzz_input[1].into()),
        };
        _ = offload::complete_offloads(
            &mut bytes.to_vec(),
            offload_metadata,
            &mut Vec::new(),
            |_| (),
        );
    }
}

thread_local! {
    static PERSISTED_STATES: Vec<PersistedState> = SimWorld::new(1, 3).hosts.into_iter().map(|host| host.persisted_state).collect();
    static ROSTER: crate::roster::Roster = SimWorld::new(1, 3).hosts[0].persisted_state.membership.roster.clone();
}

/// Starts a simulated chain a-b-c, with a unicast route and a multicast tree through b.
fn start_three_node_chain() -> SimWorld {
    let sim_hosts = PERSISTED_STATES
        .with(|persisted_states| persisted_states.iter().cloned().map(SimHost::new).collect());
    let mut world = SimWorld::with_hosts(sim_hosts, rand::SeedableRng::seed_from_u64(1));
    world.connect_hosts([0, 1], SegmentConfig::default());
    world.connect_hosts([1, 2], SegmentConfig::default());
    world.hosts[1].config.advertise_routes = "0.0.0.0/0".parse().into_iter().collect();
    world.start_all_nodes();
    world
        .hosts
        .iter_mut()
        .flat_map(|sim_host| &mut sim_host.node)
        .for_each(|node| node.set_routing_capture(true));
    world.run_for(millis(100));
    [0, 2].into_iter().for_each(|host_index| {
        world.set_group_membership(host_index, MULTICAST_GROUP.into(), true)
    });
    world.start_flow(TrafficFlow {
        source_host_index: 0,
        destination: TrafficDestination::Host(2),
        packet_interval: seconds(1),
        packet_count: 1,
        payload_len: 8,
    });
    world.run_for(seconds(1));
    world
}

/// Runs `fuzz_script` against node b, and returns the number of steps executed. Each step is a
/// one-byte opcode, a two-byte length and a body. If the opcode is a payload kind, node a encrypts
/// the body with its real session keys.
pub fn fuzz_node(fuzz_script: &[u8]) -> usize {
    let mut world = start_three_node_chain();
    let mut fuzz_script_reader = WireReader::new(fuzz_script);
    let mut step_count = 0;
    let target_node_id = world.hosts[1].node_id();
    while let (Ok(opcode), Ok(step_body)) = (
        fuzz_script_reader.read_u8(),
        fuzz_script_reader.read_u16_prefixed(),
    ) {
        let unauthenticated_endpoint =
            Endpoint::from(std::net::SocketAddr::from(([192, 0, 2, 1], 9)));
        match (opcode, PayloadKind::from_byte(opcode)) {
            (_, Some(payload_kind)) => world.with_node(0, |node, now| {
                node.send_arbitrary_payload(now, target_node_id, payload_kind, step_body)
            }),
            (FUZZ_OPCODE_HOST_PACKET, _) => world.with_node(1, |node, now| {
                node.handle_host_packet(now, &mut step_body.to_vec(), OffloadMetadata::default())
            }),
            (FUZZ_OPCODE_DATAGRAM, _) => world.with_node(1, |node, now| {
                node.handle_datagram(now, unauthenticated_endpoint, &mut step_body.to_vec())
            }),
            (FUZZ_OPCODE_RELAY_FRAME, _) => world.with_node(0, |node, now| {
                node.send_arbitrary_relay_frame(now, target_node_id, step_body)
            }),
            _ => None,
        };
        world.run_for(if opcode == FUZZ_OPCODE_PAUSE {
            seconds(3)
        } else {
            millis(2)
        });
        step_count += 1;
    }
    world.run_for(seconds(1));
    _ = (
        world.get_running_node(1).get_status(world.now, ""),
        world.get_running_node(1).report_routes(world.now),
        world.get_running_node(1).report_groups(),
    );
    step_count
}

/// Returns valid encoded script steps, as a fuzzer's seed corpus.
pub fn build_seed_inputs() -> Vec<Vec<u8>> {
    let mut world = start_three_node_chain();
    world.stop_node(2, true);
    world.start_flow(TrafficFlow {
        source_host_index: 0,
        destination: TrafficDestination::Host(2),
        packet_interval: seconds(1),
        packet_count: 2,
        payload_len: 8,
    });
    world.run_for(seconds(2));
    let [node_a_id, node_b_id, node_c_id] =
        [0, 1, 2].map(|host_index| world.hosts[host_index].node_id());
    let source_host = &world.hosts[0];
    let build_packet = |destination: IpAddr| source_host.build_udp_packet(destination, &[0; 8]);
    let group_header = GroupHeader {
        originator_id: node_a_id,
        packet_counter: 5,
        hop_limit: 9,
        forwarding_mode: GroupForwardingMode::Tree,
        is_retransmitted: false,
    };
    let path_probe = PathProbe {
        probe_id: 1,
        target: ProbeTarget::Group(MULTICAST_GROUP.into()),
        measurement_depth: Some(MeasurementDepth::Brief),
        path_ids: vec![node_a_id],
        incoming_link: LinkSample::default(),
    };
    let mut speed_test_bytes = Vec::new();
    SpeedTestMessage {
        test_id: 1,
        body: SpeedTestBody::Request {
            direction: TransferDirection::Upload,
            duration_millis: 100,
        },
    }
    .encode_into(&mut speed_test_bytes);
    let trace_message = TraceMessage {
        trace_id: 1,
        destination_id: node_c_id,
        qos_class: Default::default(),
        return_hop_index: None,
        sent_at_micros: 0,
        service_port: None,
        hop_ids_and_rtts: vec![(node_a_id, 1)],
    };
    let mut hello_bytes = Vec::new();
    HelloMessage {
        probe_token: Some(1),
        retransmittable_frame_count: Some(300),
        selective_ack: Some(SelectiveAck {
            next_expected_counter: 9,
            missing_frame_bitmap: Default::default(),
            arrival_timestamp: Some(ArrivalTimestamp {
                frame_counter: 8,
                received_at_micros: 5000,
                ack_delay_micros: 100,
            }),
        }),
        ..HelloMessage::default()
    }
    .append_encoded(&mut hello_bytes);
    let roster_records = world
        .get_running_node(0)
        .roster()
        .iter_records()
        .map(|roster_record| roster_record.bytes().to_vec())
        .take(2)
        .collect();
    let mut bundle_builder = BundleBuilder::default();
    let mut missing_packet_bitmap = NackBitmap::default();
    for packet_group_header in [
        group_header,
        GroupHeader {
            packet_counter: 9,
            ..group_header
        },
    ] {
        let group_packet_bytes = [
            &packet_group_header.to_bytes()[..],
            &build_packet(MULTICAST_GROUP.into()),
        ]
        .concat();
        bundle_builder.try_push(PayloadKind::GroupPacket, &group_packet_bytes, usize::MAX);
    }
    missing_packet_bitmap.set_bit(2);
    let multicast_nack = MulticastNack {
        originator_id: node_a_id,
        bitmap_end_counter: 10,
        max_age: seconds(1),
        missing_bitmap: missing_packet_bitmap,
    };
    let mut fuzz_script_steps = vec![
        (PayloadKind::Bundle as u8, bundle_builder.encoded_bundle),
        (PayloadKind::MulticastNack as u8, multicast_nack.to_bytes()),
        (
            PayloadKind::Packet as u8,
            build_packet(world.hosts[1].ipv4().into()),
        ),
        (
            PayloadKind::ChecksumPartialPacket as u8,
            build_packet(
                world
                    .get_running_node(0)
                    .roster()
                    .ipv6_prefix
                    .to_node_address(node_b_id)
                    .into(),
            ),
        ),
        (
            PayloadKind::GroupPacket as u8,
            [
                &group_header.to_bytes()[..],
                &build_packet(MULTICAST_GROUP.into()),
            ]
            .concat(),
        ),
        (
            PayloadKind::RosterSync as u8,
            world
                .get_running_node(0)
                .roster()
                .build_summary(RecordIdRange::ALL_IDS)
                .to_bytes(),
        ),
        (
            PayloadKind::RosterSync as u8,
            RosterSyncMessage::Records {
                is_newly_issued: true,
                encoded_records: roster_records,
            }
            .to_bytes(),
        ),
        (PayloadKind::Hello as u8, hello_bytes),
        (PayloadKind::Trace as u8, trace_message.to_bytes()),
        (
            PayloadKind::Diagnostic as u8,
            DiagnosticMessage::Probe(path_probe).to_bytes(),
        ),
        (PayloadKind::SpeedTest as u8, speed_test_bytes),
        (
            PayloadKind::TopologyQuery as u8,
            TopologyQuery::Request {
                group: Some(MULTICAST_GROUP.into()),
                measures_links: true,
            }
            .to_bytes(),
        ),
        (
            PayloadKind::CandidateExchange as u8,
            CandidateExchange {
                is_reply_requested: true,
                candidate_endpoints: vec![(node_a_id, ([192, 0, 2, 1], 9).into())],
            }
            .to_bytes(),
        ),
        (
            PayloadKind::Fragment as u8,
            vec![0, 0, 0, 1, 0, 1, 0x13, 0, 0],
        ),
        (
            FUZZ_OPCODE_RELAY_FRAME,
            [
                &RouteHeader::new(node_a_id, node_c_id, Default::default()).to_bytes()[..],
                &[0x16; 40],
            ]
            .concat(),
        ),
        (
            FUZZ_OPCODE_HOST_PACKET,
            group_listeners::build_membership_report(
                group_listeners::CHANGE_TO_EXCLUDE,
                MULTICAST_GROUP.into(),
            ),
        ),
        (
            FUZZ_OPCODE_HOST_PACKET,
            group_listeners::build_membership_report(
                group_listeners::CHANGE_TO_EXCLUDE,
                [0xff15, 0, 0, 0, 0, 0, 0, 1].into(),
            ),
        ),
        (FUZZ_OPCODE_DATAGRAM, vec![0x11; 200]),
        (FUZZ_OPCODE_PAUSE, vec![0]),
    ];
    let mut sealed_packet_bytes = Vec::new();
    let sealed_packet = SignedSealedPacket {
        key_id: 1,
        packet_index: 0,
        leaf_index: 1,
        merkle_path: &[[7; 32]],
        signature: [9; 64],
        ciphertext: &[5; 60],
    };
    sealed_packet.append_encoded(&mut sealed_packet_bytes);
    let (first_fragment, second_fragment) = sealed_packet_bytes.split_at(90);
    let sealed_packet_parts = [
        (sealed::PART_UNFRAGMENTED, &sealed_packet_bytes[..]),
        (sealed::PART_FIRST_FRAGMENT, first_fragment),
        (sealed::PART_SECOND_FRAGMENT, second_fragment),
    ];
    for (counter, (part_type, bytes)) in (20..).zip(sealed_packet_parts) {
        let mut outer_packet = Vec::new();
        let source_socket_address =
            (source_host.ipv4(), sealed::SEALED_ENCAPSULATION_PORTS.0).into();
        crate::ip::packet::write_udp_without_checksum(
            source_socket_address,
            (MULTICAST_GROUP, sealed::SEALED_ENCAPSULATION_PORTS.1).into(),
            &[&[part_type], bytes],
            &mut outer_packet,
        );
        let group_header_bytes = GroupHeader {
            packet_counter: counter,
            ..group_header
        }
        .to_bytes();
        fuzz_script_steps.push((
            PayloadKind::GroupPacket as u8,
            [&group_header_bytes[..], &outer_packet].concat(),
        ));
    }
    let group_key_grant = GroupKeyGrant {
        key_id: 1,
        group: MULTICAST_GROUP.into(),
        key_secret: Default::default(),
        first_packet_index: 0,
    };
    for group_key_message in [
        GroupKeyMessage::Request {
            key_id: 1,
            max_packet_age: seconds(1),
        },
        GroupKeyMessage::Grant(group_key_grant),
    ] {
        fuzz_script_steps.push((
            PayloadKind::GroupKey as u8,
            group_key_message.to_bytes().to_vec(),
        ));
    }
    for node_event in world
        .hosts
        .iter()
        .flat_map(|sim_host| &sim_host.recent_node_events)
    {
        if let NodeEvent::PacketCaptured {
            routing_packet_bytes: bytes,
            ..
        } = node_event
        {
            fuzz_script_steps.push((PayloadKind::Routing as u8, bytes.clone()));
        }
    }
    fuzz_script_steps
        .into_iter()
        .map(|(opcode, step_body)| vec![opcode].put_u16_prefixed(&step_body).clone())
        .collect()
}

/// Writes `seed_inputs` to the directory named by `HOPVINE_CORPUS`, as the fuzzer's seed corpus.
/// Does nothing if the variable is unset.
#[cfg(fuzzing)]
pub fn write_seed_corpus(seed_inputs: Vec<Vec<u8>>) {
    let Some(corpus_directory) = std::env::var_os("HOPVINE_CORPUS") else {
        return;
    };
    for (index, seed_input) in seed_inputs.iter().enumerate() {
        let corpus_file_path =
            std::path::Path::new(&corpus_directory).join(format!("sample-{index}"));
        std::fs::write(corpus_file_path, seed_input).expect("the corpus directory is writable");
    }
}
