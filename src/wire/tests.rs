use std::collections::BTreeMap;
use std::io::Write;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::{Command, Stdio};

use data_encoding::HEXLOWER;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::bundle::{self, BUNDLE_ITEM_OVERHEAD, BundleBuilder};
use super::frame::PayloadKind;
use super::rfc5444::{
    AddressTlv, PrefixedAddress, Rfc5444AddressBlock, Rfc5444Message, Rfc5444Packet, Tlv,
};
use super::routing::{self, parse_routing_packet};
use super::{MeshPrefix, NodeId, pcap};
use crate::aodv::RoutingSettings;
use crate::aodv::tests::fixture::RoutingFixture;

const TEST_MESH_PREFIX: MeshPrefix = MeshPrefix(0xfd << 56);
/// Path of sample packets from another RFC 5444 implementation. The file is outside the repository.
const INTEROP_PACKETS_PATH: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/../shared/specs/rfc5444-packets.txt"
);

type TsharkFields = BTreeMap<&'static str, Vec<String>>;

const TSHARK_FIELD_NAMES: [&str; 19] = [
    "seqnr",
    "msg.type",
    "msg.addrsize",
    "msg.hoplimit",
    "msg.hopcount",
    "msg.seqnum",
    "msg.origaddr4",
    "msg.origaddr6",
    "msg.origaddrcustom",
    "msg.addr.num",
    "msg.addr.value4",
    "msg.addr.value6",
    "pkttlv.type",
    "msgtlv.type",
    "addrtlv.type",
    "tlv.indexstart",
    "tlv.indexend",
    "tlv.value",
    "tlv.typeext",
];

/// Returns the fields of a parsed `packet`, with tshark's field names and notation.
fn to_tshark_fields(packet: &Rfc5444Packet) -> TsharkFields {
    let mut tshark_values_by_field: TsharkFields = TSHARK_FIELD_NAMES
        .iter()
        .map(|field_name| (*field_name, Vec::new()))
        .collect();
    let mut add_field = |field_name: &str, field_value: Option<String>| {
        tshark_values_by_field
            .get_mut(field_name)
            .unwrap()
            .extend(field_value)
    };
    let format_number = |numeric_field_value: Option<u16>| {
        numeric_field_value.map(|numeric_field_value| numeric_field_value.to_string())
    };
    let format_ipv4 = |bytes: &[u8]| {
        <[u8; 4]>::try_from(bytes)
            .ok()
            .map(|bytes| Ipv4Addr::from(bytes).to_string())
    };
    let format_ipv6 = |bytes: &[u8]| {
        <[u8; 16]>::try_from(bytes)
            .ok()
            .map(|bytes| Ipv6Addr::from(bytes).to_string())
    };
    let mut tlvs: Vec<(&str, &Tlv, Option<[u8; 2]>)> = packet
        .tlvs
        .iter()
        .map(|tlv| ("pkttlv.type", tlv, None))
        .collect();
    add_field("seqnr", format_number(packet.packet_sequence_number));
    for rfc5444_message in packet
        .message_results
        .iter()
        .map(|rfc5444_message| rfc5444_message.as_ref().unwrap())
    {
        let byte_fields = [
            ("msg.type", Some(rfc5444_message.message_type)),
            ("msg.addrsize", Some(rfc5444_message.address_len)),
            ("msg.hoplimit", rfc5444_message.hop_limit),
            ("msg.hopcount", rfc5444_message.hop_count),
        ];
        byte_fields
            .into_iter()
            .for_each(|(field_name, field_value)| {
                add_field(field_name, format_number(field_value.map(Into::into)))
            });
        add_field(
            "msg.seqnum",
            format_number(rfc5444_message.message_sequence_number),
        );
        let originator_address_bytes = rfc5444_message.originator.as_deref();
        add_field(
            "msg.origaddr4",
            originator_address_bytes.and_then(format_ipv4),
        );
        add_field(
            "msg.origaddr6",
            originator_address_bytes.and_then(format_ipv6),
        );
        add_field(
            "msg.origaddrcustom",
            originator_address_bytes
                .filter(|bytes| ![4, 6, 16].contains(&bytes.len()))
                .map(|bytes| HEXLOWER.encode(bytes)),
        );
        tlvs.extend(
            rfc5444_message
                .tlvs
                .iter()
                .map(|tlv| ("msgtlv.type", tlv, None)),
        );
        for address_block in &rfc5444_message.address_blocks {
            add_field(
                "msg.addr.num",
                Some(address_block.addresses.len().to_string()),
            );
            for address in &address_block.addresses {
                add_field("msg.addr.value4", format_ipv4(&address.bytes));
                add_field("msg.addr.value6", format_ipv6(&address.bytes));
            }
            tlvs.extend(address_block.tlvs.iter().map(|address_tlv| {
                (
                    "addrtlv.type",
                    &address_tlv.tlv,
                    Some([address_tlv.start_index, address_tlv.end_index]),
                )
            }));
        }
    }
    for (field_name, tlv, index_range) in tlvs {
        add_field(field_name, Some(tlv.tlv_type.to_string()));
        add_field(
            "tlv.indexstart",
            index_range.map(|index_range| index_range[0].to_string()),
        );
        add_field(
            "tlv.indexend",
            index_range.map(|index_range| index_range[1].to_string()),
        );
        add_field(
            "tlv.value",
            (!tlv.value_bytes.is_empty()).then(|| HEXLOWER.encode(&tlv.value_bytes)),
        );
        add_field(
            "tlv.typeext",
            (tlv.type_extension != 0).then(|| tlv.type_extension.to_string()),
        );
    }
    tshark_values_by_field
}

fn run_tshark(packets: &[Vec<u8>], arguments: &[String]) -> String {
    let mut tshark_process = Command::new("tshark")
        .args(["-r", "-"])
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .expect("tshark is installed: run `tests/run`");
    let pcap_records = packets.iter().flat_map(|bytes| {
        pcap::encode_pcap_record(
            Default::default(),
            Ipv6Addr::LOCALHOST,
            Ipv6Addr::LOCALHOST,
            bytes,
        )
    });
    tshark_process
        .stdin
        .take()
        .unwrap()
        .write_all(
            &pcap::encode_pcap_file_header()
                .into_iter()
                .chain(pcap_records)
                .collect::<Vec<_>>(),
        )
        .unwrap();
    String::from_utf8(tshark_process.wait_with_output().unwrap().stdout).unwrap()
}

#[test]
#[ignore = "needs sample packets from outside the repository; `tests/run` runs it if they exist"]
fn interop_packets_parse_identically_to_tshark() {
    let sample_file_text = std::fs::read_to_string(INTEROP_PACKETS_PATH).unwrap();
    let packet_names_and_hex = sample_file_text
        .lines()
        .filter(|line| !line.starts_with('#'))
        .filter_map(|line| line.split_once(' '));
    let (packet_names, packets): (Vec<&str>, Vec<Vec<u8>>) = packet_names_and_hex
        .map(|(packet_name, packet_hex)| {
            (
                packet_name,
                HEXLOWER.decode(packet_hex.trim().as_bytes()).unwrap(),
            )
        })
        .unzip();
    let arguments: Vec<String> = ["-Tfields".to_owned()]
        .into_iter()
        .chain(TSHARK_FIELD_NAMES.map(|field_name| format!("-epacketbb.{field_name}")))
        .collect();
    let tshark_field_output = run_tshark(&packets, &arguments);
    let tshark_text_output = run_tshark(&packets, &["-Opacketbb".to_owned()]);
    assert_eq!(
        (packets.len(), tshark_field_output.lines().count()),
        (37, 37)
    );
    let mut prefix_lens = Vec::new();
    for ((packet_name, packet_bytes), tshark_row) in packet_names
        .iter()
        .zip(&packets)
        .zip(tshark_field_output.lines())
    {
        let packet = Rfc5444Packet::parse(packet_bytes).unwrap();
        let split_tshark_field = |tshark_cell: &str| {
            tshark_cell
                .split(',')
                .filter(|cell_value| !["", "<MISSING>"].contains(cell_value))
                .map(str::to_owned)
                .collect()
        };
        assert_eq!(
            to_tshark_fields(&packet),
            TSHARK_FIELD_NAMES
                .into_iter()
                .zip(tshark_row.split('\t').map(split_tshark_field))
                .collect(),
            "{packet_name}"
        );
        prefix_lens.extend(
            packet
                .message_results
                .iter()
                .flatten()
                .flat_map(|rfc5444_message| &rfc5444_message.address_blocks)
                .flat_map(|address_block| &address_block.addresses)
                .map(|address| address.prefix_len),
        );
    }
    // tshark reports prefix lengths only in its text output.
    let tshark_prefix_lens = tshark_text_output.lines().filter_map(|line| {
        line.trim()
            .strip_prefix("Address: ")?
            .rsplit_once('/')?
            .1
            .parse::<u8>()
            .ok()
    });
    assert_eq!(prefix_lens, tshark_prefix_lens.collect::<Vec<_>>());
}

fn arbitrary_message() -> impl Strategy<Value = Rfc5444Message> {
    use proptest::collection::vec;
    let tlv_strategy = || {
        (any::<u8>(), any::<u8>(), vec(any::<u8>(), 0..30)).prop_map(
            |(tlv_type, type_extension, value)| Tlv {
                tlv_type,
                type_extension,
                value_bytes: value,
            },
        )
    };
    (1..=16_u8).prop_flat_map(move |address_len| {
        let address_strategy = (vec(0..2_u8, usize::from(address_len)), 0..=address_len * 8)
            .prop_map(|(bytes, prefix_len)| PrefixedAddress { bytes, prefix_len });
        let address_block_strategy = (
            vec(address_strategy, 1..5),
            vec((tlv_strategy(), 0..5_u8), 0..3),
        )
            .prop_map(|(addresses, tlvs)| {
                let end_index = addresses.len() as u8 - 1;
                Rfc5444AddressBlock {
                    addresses,
                    tlvs: tlvs
                        .into_iter()
                        .map(|(tlv, start_index)| AddressTlv {
                            tlv,
                            start_index: start_index.min(end_index),
                            end_index,
                            is_multivalue: false,
                        })
                        .collect(),
                }
            });
        (
            any::<(u8, Option<u8>, Option<u8>, Option<u16>)>(),
            vec(tlv_strategy(), 0..3),
            vec(address_block_strategy, 0..3),
        )
            .prop_map(
                move |((message_type, hop_limit, hop_count, seq), tlvs, address_blocks)| {
                    Rfc5444Message {
                        message_type,
                        address_len,
                        originator: None,
                        hop_limit,
                        hop_count,
                        message_sequence_number: seq,
                        tlvs,
                        address_blocks,
                    }
                },
            )
    })
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn rfc5444_message_round_trips(message in arbitrary_message()) {
        let mut bytes = vec![0];
        message.write_to(&mut bytes);
        prop_assert_eq!(Rfc5444Packet::parse(&bytes).unwrap().message_results, [Ok(message)]);
    }

    /// Payload bodies use only two byte values, so that many multicast headers are similar enough
    /// to be compressed.
    #[test]
    fn bundle_round_trips(
        items in prop::collection::vec((any::<bool>(), prop::collection::vec(0..2_u8, 40..60)), 0..300)
    ) {
        let select_kind = |is_group| if is_group { PayloadKind::GroupPacket } else { PayloadKind::Packet };
        let mut packer = BundleBuilder::default();
        for (is_group, body) in &items {
            let size = packer.try_push(select_kind(*is_group), body, usize::MAX).unwrap();
            prop_assert!(size == BUNDLE_ITEM_OVERHEAD + body.len() || *is_group && size < BUNDLE_ITEM_OVERHEAD + body.len());
        }
        let expected: Vec<_> = items.into_iter().map(|(is_group, body)| (Some(select_kind(is_group)), body)).collect();
        prop_assert_eq!(bundle::parse_bundle(&packer.encoded_bundle).unwrap(), expected);
    }
}

fn capture_routing_messages() -> Vec<routing::RoutingMessage> {
    let mut fixture = RoutingFixture::new(
        5,
        &[(0, 1), (1, 2), (2, 3), (3, 4)],
        RoutingSettings {
            added_information: true,
            local_repair: false,
            ..RoutingSettings::default()
        },
    );
    let mut sent_messages = Vec::new();
    let scenario_steps: [fn(&mut RoutingFixture); 6] = [
        |fixture| _ = fixture.request_route(0, 4),
        |fixture| fixture.set_group_membership(4, true),
        |fixture| fixture.set_group_membership(0, true),
        |fixture| fixture.set_group_membership(4, false),
        |fixture| _ = (fixture.trace_path(0, 4), fixture.disconnect_nodes(3, 4)),
        |fixture| fixture.restart_node(1),
    ];
    for run_scenario_step in scenario_steps {
        run_scenario_step(&mut fixture);
        sent_messages.extend(fixture.run_for(crate::time::seconds(12), |_| false));
    }
    sent_messages
        .into_iter()
        .map(|(.., routing_message)| routing_message)
        .collect()
}

fn encode_routing_packet(routing_message: &routing::RoutingMessage) -> Vec<u8> {
    let mut packet_bytes = vec![0];
    routing_message.write_to(TEST_MESH_PREFIX, &mut packet_bytes);
    packet_bytes
}

#[test]
fn routing_messages_round_trip_regardless_of_address_order() {
    let mut message_types = std::collections::BTreeSet::new();
    for routing_message in capture_routing_messages() {
        let packet_bytes = encode_routing_packet(&routing_message);
        assert_eq!(
            parse_routing_packet(TEST_MESH_PREFIX, &packet_bytes).unwrap(),
            [Ok(routing_message.clone())]
        );
        let mut rfc5444_message = Rfc5444Packet::parse(&packet_bytes)
            .unwrap()
            .message_results
            .remove(0)
            .unwrap();
        message_types.insert(rfc5444_message.message_type);
        for address_block in rfc5444_message
            .address_blocks
            .iter_mut()
            .filter(|address_block| address_block.addresses.len() > 1)
        {
            address_block.addresses.swap(0, 1);
            address_block
                .tlvs
                .iter_mut()
                .filter(|tlv| tlv.start_index < 2)
                .for_each(|tlv| {
                    (tlv.start_index, tlv.end_index) = (1 - tlv.start_index, 1 - tlv.end_index)
                });
        }
        let mut reordered_address_packet = vec![0];
        rfc5444_message.write_to(&mut reordered_address_packet);
        assert_eq!(
            parse_routing_packet(TEST_MESH_PREFIX, &reordered_address_packet).unwrap(),
            [Ok(routing_message)]
        );
    }
    assert!(message_types.into_iter().eq(224..=231));
}

#[test]
fn parser_retains_unknown_tlvs_skips_unknown_messages_and_isolates_malformed_ones() {
    let mut request = Rfc5444Packet::parse(&encode_routing_packet(&capture_routing_messages()[0]))
        .unwrap()
        .message_results
        .remove(0)
        .unwrap();
    let unknown_tlv = Tlv {
        tlv_type: 200,
        type_extension: 0,
        value_bytes: vec![1, 2],
    };
    request.tlvs.push(unknown_tlv.clone());
    request.address_blocks[0].tlvs.push(AddressTlv {
        tlv: unknown_tlv,
        start_index: 1,
        end_index: 1,
        is_multivalue: false,
    });
    let mut packet_bytes = vec![0];
    Rfc5444Message {
        message_type: 250,
        ..request.clone()
    }
    .write_to(&mut packet_bytes);
    Rfc5444Message {
        address_blocks: Vec::new(),
        ..request.clone()
    }
    .write_to(&mut packet_bytes);
    request.write_to(&mut packet_bytes);
    let [Err(_), Ok(decoded_message)] =
        &parse_routing_packet(TEST_MESH_PREFIX, &packet_bytes).unwrap()[..]
    else {
        panic!("expected one malformed message followed by one valid message")
    };
    assert_eq!(
        Rfc5444Packet::parse(&encode_routing_packet(decoded_message))
            .unwrap()
            .message_results,
        [Ok(request)]
    );
    assert!(parse_routing_packet(TEST_MESH_PREFIX, &[0x10]).is_err());
    assert_eq!(
        TEST_MESH_PREFIX.extract_node_id(TEST_MESH_PREFIX.to_node_address(NodeId(9))),
        Some(NodeId(9))
    );
}
