//! Decodes RFC 5444 packets into routing messages.

use std::net::{IpAddr, Ipv6Addr};

use super::numbers::{address_role, flags, message_type, tlv_type};
use super::{
    ActivationAction, AdvertisedLeaderRoute, AdvertisedRoute, CoveredNode, GroupHello, GroupReply,
    GroupRouteRequest, LeaderEpoch, MAX_ADDITIONAL_ADVERTS, MAX_UNREACHABLE_DESTINATIONS,
    MulticastActivation, QosClass, QosConstraints, RefreshLinkCost, RefreshScope, RouteDistance,
    RouteError, RouteRank, RouteReply, RouteRequest, RouteRequestCommon, RouteTarget,
    RoutingMessage, ServicePort, SignedLeaderEpoch, SignedSeq, UnknownTlvs,
};
use crate::wire::bytes::WireReader;
use crate::wire::rfc5444::{self, AddressTlv, Rfc5444Packet, Tlv};
use crate::wire::{MeshPrefix, NodeId, ParseResult, WireParseError};

/// Maximum total size of the unknown TLVs that a forwarded message retains, so that it still fits
/// in a packet.
const MAX_UNKNOWN_TLV_BYTES: usize = 128;
/// Maximum encoded size of a TLV in bytes, excluding its value.
const TLV_OVERHEAD: usize = 5;

/// Parses the routing messages of one packet. Messages of unknown type are skipped (AODVv2 section
/// 9).
pub fn parse_routing_packet(
    mesh_prefix: MeshPrefix,
    bytes: &[u8],
) -> ParseResult<Vec<ParseResult<RoutingMessage>>> {
    let message_parse_results = Rfc5444Packet::parse(bytes)?.message_results.into_iter();
    let decode_message = |message_result: ParseResult<rfc5444::Rfc5444Message>| {
        MessageDecoder {
            mesh_prefix,
            rfc5444_message: &message_result?,
        }
        .decode_routing_message()
    };
    Ok(message_parse_results
        .filter_map(|message_result| decode_message(message_result).transpose())
        .collect())
}

fn decode_refresh_scope(tlv_value: &[u8]) -> ParseResult<RefreshScope> {
    let mut wire_reader = WireReader::new(tlv_value);
    let max_cost = wire_reader.read_u32()?;
    let [flag_bits, hop_count] = wire_reader.read_array()?;
    let cost = wire_reader.read_u32()?;
    Ok(RefreshScope {
        max_cost,
        is_bulk: flag_bits & flags::BULK_FLOW_FLAG != 0,
        last_link: (cost > 0).then_some(RefreshLinkCost {
            request_hop_count: hop_count,
            cost,
        }),
    })
}

#[derive(Clone, Copy)]
struct MessageDecoder<'a> {
    mesh_prefix: MeshPrefix,
    rfc5444_message: &'a rfc5444::Rfc5444Message,
}

/// One address of a message, with the TLVs of its address block.
#[derive(Clone, Copy)]
struct AddressEntry<'a> {
    mesh_prefix: MeshPrefix,
    address: Ipv6Addr,
    prefix_len: u8,
    index_in_address_block: usize,
    tlvs: &'a [AddressTlv],
}

impl<'a> MessageDecoder<'a> {
    fn decode_routing_message(self) -> ParseResult<Option<RoutingMessage>> {
        Ok(Some(match self.rfc5444_message.message_type {
            message_type::ROUTE_REQUEST => RoutingMessage::Request(self.decode_request()?),
            message_type::ROUTE_REPLY => RoutingMessage::Reply(self.decode_reply()?),
            message_type::ROUTE_ERROR => RoutingMessage::Error(self.decode_route_error()?),
            message_type::ROUTE_REPLY_ACK => RoutingMessage::ReplyAck,
            message_type::GROUP_REQUEST => {
                RoutingMessage::GroupRequest(self.decode_group_request()?)
            }
            message_type::GROUP_REPLY => RoutingMessage::GroupReply(self.decode_group_reply()?),
            message_type::MULTICAST_ACTIVATION => {
                RoutingMessage::Activation(self.decode_activation()?)
            }
            message_type::GROUP_HELLO => RoutingMessage::GroupHello(self.decode_group_hello()?),
            _ => return Ok(None),
        }))
    }

    fn decode_request(self) -> ParseResult<RouteRequest> {
        let common_fields = self.decode_request_common()?;
        let target_address_entry = self
            .iter_addresses_with_role(address_role::TARGET_NODE_ROLE)
            .next();
        let route_target = match self.decode_anycast_target()? {
            Some(route_target) => route_target,
            None => RouteTarget::Node(require_field(target_address_entry)?.decode_node_id()?),
        };
        let target_address_entry =
            target_address_entry.filter(|_| route_target.node_id().is_some());
        let distance_to_originator = self
            .require_address(address_role::ORIGINATOR_ADDRESS_ROLE)?
            .decode_distance()?;
        let reverse_advert = distance_to_originator.map(|route_distance| AdvertisedRoute {
            signed_seq: common_fields.originator_signed_seq,
            route_distance,
        });
        Ok(RouteRequest {
            common_fields,
            route_target,
            qos_constraints: self.decode_constraints()?,
            target_seq: target_address_entry.map_or(Ok(None), |rfc5444_address_entry| {
                rfc5444_address_entry.get_tlv_u64(tlv_type::SEQUENCE_NUMBER_TLV)
            })?,
            best_metric_to_target: target_address_entry
                .map_or(Ok(None), |rfc5444_address_entry| {
                    rfc5444_address_entry.get_tlv_array(tlv_type::PATH_COST_TLV)
                })?
                .map(u32::from_be_bytes),
            target_signature: target_address_entry.map_or(Ok(None), |rfc5444_address_entry| {
                rfc5444_address_entry.get_tlv_array(tlv_type::SIGNATURE_TLV)
            })?,
            is_refresh: self.decode_flags()? & flags::ROUTE_REFRESH_FLAG != 0,
            refresh_scope: (self.find_tlv_value(tlv_type::REFRESH_SCOPE_TLV))
                .map(decode_refresh_scope)
                .transpose()?,
            route_adverts: reverse_advert
                .into_iter()
                .chain(self.decode_additional_adverts()?)
                .collect(),
        })
    }

    fn decode_reply(self) -> ParseResult<RouteReply> {
        let originator_address_entry =
            self.require_address(address_role::ORIGINATOR_ADDRESS_ROLE)?;
        let target_advert = self
            .require_address(address_role::TARGET_NODE_ROLE)?
            .decode_advert()?;
        let qos_constraints = self.decode_constraints()?;
        Ok(RouteReply {
            originator_node_id: originator_address_entry.decode_node_id()?,
            request_seq: originator_address_entry.get_tlv_u64(tlv_type::SEQUENCE_NUMBER_TLV)?,
            hop_limit: require_field(self.rfc5444_message.hop_limit)?,
            target_advert,
            requested_target: self
                .decode_anycast_target()?
                .unwrap_or(RouteTarget::Node(target_advert.signed_seq.node_id)),
            qos_class: qos_constraints.qos_class,
            delay_slack_micros: qos_constraints.max_delay_micros,
            ack_requested: self.decode_flags()? & flags::ACK_REQUESTED != 0,
            is_flooded: self.decode_flags()? & flags::FLOODED_REPLY_FLAG != 0,
            additional_adverts: self.decode_additional_adverts()?,
            unknown_tlvs: self.collect_unknown_tlvs(),
        })
    }

    fn decode_route_error(self) -> ParseResult<RouteError> {
        let unreachable_entries = self
            .iter_addresses_with_role(address_role::UNREACHABLE_DESTINATION_ROLE)
            .take(MAX_UNREACHABLE_DESTINATIONS);
        let unreachable_destinations = unreachable_entries.map(|rfc5444_address_entry| {
            Ok((
                rfc5444_address_entry.decode_node_id()?,
                rfc5444_address_entry.get_tlv_u64(tlv_type::SEQUENCE_NUMBER_TLV)?,
            ))
        });
        Ok(RouteError {
            qos_class: self.decode_constraints()?.qos_class,
            unreachable_destinations: unreachable_destinations.collect::<ParseResult<_>>()?,
        })
    }

    fn decode_group_request(self) -> ParseResult<GroupRouteRequest> {
        let decode_tree_rebuild_rank = |rfc5444_address_entry: AddressEntry<'_>| {
            Ok(RouteRank::new(
                rfc5444_address_entry.decode_epoch()?,
                u32::from_be_bytes(require_field(
                    rfc5444_address_entry.get_tlv_array(tlv_type::PATH_COST_TLV)?,
                )?),
            ))
        };
        Ok(GroupRouteRequest {
            common_fields: self.decode_request_common()?,
            group: self.decode_group()?,
            is_join: self.decode_flags()? & flags::JOIN_GROUP_FLAG != 0,
            is_repair: self.decode_flags()? & flags::TREE_REPAIR_FLAG != 0,
            leader_node_id: self
                .iter_addresses_with_role(address_role::GROUP_LEADER_ADDRESS_ROLE)
                .next()
                .map(AddressEntry::decode_node_id)
                .transpose()?,
            rebuild_rank: self
                .iter_addresses_with_role(address_role::REBUILD_LEADER_ADDRESS_ROLE)
                .next()
                .map(decode_tree_rebuild_rank)
                .transpose()?,
        })
    }

    fn decode_group_reply(self) -> ParseResult<GroupReply> {
        let originator_address_entry =
            self.require_address(address_role::ORIGINATOR_ADDRESS_ROLE)?;
        Ok(GroupReply {
            group: self.decode_group()?,
            originator_node_id: originator_address_entry.decode_node_id()?,
            request_seq: require_field(
                originator_address_entry.get_tlv_u64(tlv_type::SEQUENCE_NUMBER_TLV)?,
            )?,
            hop_limit: require_field(self.rfc5444_message.hop_limit)?,
            leader_route_advert: self.decode_tree_advert()?,
            unknown_tlvs: self.collect_unknown_tlvs(),
        })
    }

    fn decode_activation(self) -> ParseResult<MulticastActivation> {
        let activation_action = match self.decode_flags()? {
            0 => ActivationAction::NonMemberSend,
            flags::JOIN_GROUP_FLAG => ActivationAction::Join,
            flags::PRUNE_BRANCH_FLAG => ActivationAction::Prune,
            flags::PRUNE_ACK_FLAGS => ActivationAction::PruneAck,
            flags::REFUSE_BRANCH_FLAGS => ActivationAction::Refuse,
            flags::BECOME_LEADER_FLAG => ActivationAction::BecomeLeader {
                leader_term: require_field(
                    self.require_address(address_role::MULTICAST_GROUP_ROLE)?
                        .get_tlv_u64(tlv_type::LEADER_TERM_TLV)?,
                )?,
            },
            flags::TREE_UPDATE_FLAG => ActivationAction::Update(self.decode_tree_advert()?),
            flags::SENDER_REBOOTED_FLAG => ActivationAction::Reboot,
            _ => return Err(WireParseError("activation flags conflict")),
        };
        let group = match activation_action {
            ActivationAction::Reboot => Ipv6Addr::UNSPECIFIED.into(),
            _ => self.decode_group()?,
        };
        Ok(MulticastActivation {
            group,
            serial_number: u64::from_be_bytes(require_field(
                self.get_tlv_array(tlv_type::ACTIVATION_SERIAL_TLV)?,
            )?),
            activation_action,
        })
    }

    fn decode_group_hello(self) -> ParseResult<GroupHello> {
        let leader_address_entry = self.require_address(address_role::GROUP_LEADER_ADDRESS_ROLE)?;
        Ok(GroupHello {
            group: self.decode_group()?,
            signed_epoch: leader_address_entry.decode_signed_epoch()?,
            distance_to_leader: leader_address_entry.decode_distance()?,
            interval_seconds: u16::from_be_bytes(require_field(
                self.get_tlv_array(tlv_type::GROUP_HELLO_INTERVAL_TLV)?,
            )?),
            is_new_leader: self.decode_flags()? & flags::TREE_UPDATE_FLAG != 0,
            is_refresh: self.decode_flags()? & flags::ROUTE_REFRESH_FLAG != 0,
            is_branch_missing_at_sender: self.decode_flags()? & flags::OFF_TREE_FLAG != 0,
            unknown_tlvs: self.collect_unknown_tlvs(),
        })
    }

    fn decode_request_common(self) -> ParseResult<RouteRequestCommon> {
        let covered_node_chunks = self
            .find_tlv_value(tlv_type::COVERED_NODES_TLV)
            .unwrap_or_default()
            .as_chunks()
            .0
            .iter()
            .take(CoveredNode::MAX_PER_REQUEST);
        let decode_covered_node = |&[a, b, c, d]: &[u8; 4]| CoveredNode {
            short_id: u16::from_be_bytes([a, b]),
            scaled_cost: u16::from_be_bytes([c, d]),
        };
        Ok(RouteRequestCommon {
            covered_nodes: covered_node_chunks.map(decode_covered_node).collect(),
            originator_signed_seq: self
                .require_address(address_role::ORIGINATOR_ADDRESS_ROLE)?
                .decode_signed_seq()?,
            hop_limit: require_field(self.rfc5444_message.hop_limit)?,
            path_distance: RouteDistance {
                route_metric: u32::from_be_bytes(require_field(
                    self.get_tlv_array(tlv_type::PATH_COST_TLV)?,
                )?),
                hop_count: require_field(self.rfc5444_message.hop_count)?,
                penalty: 0,
            },
            destination_only: self.decode_flags()? & flags::DESTINATION_ONLY != 0,
            is_retry: self.decode_flags()? & flags::RETRIED_REQUEST_FLAG != 0,
            unknown_tlvs: self.collect_unknown_tlvs(),
        })
    }

    fn decode_anycast_target(self) -> ParseResult<Option<RouteTarget>> {
        if let Some([protocol, port_high_byte, port_low_byte]) =
            self.get_tlv_array(tlv_type::SERVICE_PORT_TLV)?
        {
            return Ok(Some(RouteTarget::Service(ServicePort {
                protocol,
                port: u16::from_be_bytes([port_high_byte, port_low_byte]),
            })));
        }
        let decode_prefix = |rfc5444_address_entry: AddressEntry<'_>| {
            let address = rfc5444_address_entry.address.to_canonical();
            let prefix_length = rfc5444_address_entry
                .prefix_len
                .checked_sub(if address.is_ipv4() { 96 } else { 0 });
            let prefix = prefix_length
                .and_then(|prefix_length| ipnet::IpNet::new(address, prefix_length).ok());
            prefix
                .map(RouteTarget::Prefix)
                .ok_or(WireParseError("invalid prefix"))
        };
        self.iter_addresses_with_role(address_role::TARGET_PREFIX_ROLE)
            .next()
            .map(decode_prefix)
            .transpose()
    }

    fn decode_constraints(self) -> ParseResult<QosConstraints> {
        Ok(QosConstraints {
            qos_class: QosClass(
                self.get_tlv_array(tlv_type::QOS_CLASS_TLV)?
                    .map_or(0, u16::from_be_bytes),
            ),
            max_delay_micros: self
                .get_tlv_array(tlv_type::MAX_PATH_DELAY_TLV)?
                .map_or(u32::MAX, u32::from_be_bytes),
        })
    }

    fn decode_tree_advert(self) -> ParseResult<AdvertisedLeaderRoute> {
        let leader_address_entry = self.require_address(address_role::GROUP_LEADER_ADDRESS_ROLE)?;
        Ok(AdvertisedLeaderRoute {
            signed_epoch: leader_address_entry.decode_signed_epoch()?,
            distance_to_leader: require_field(leader_address_entry.decode_distance()?)?,
        })
    }

    fn decode_additional_adverts(self) -> ParseResult<Vec<AdvertisedRoute>> {
        self.iter_addresses_with_role(address_role::ADDITIONAL_ROUTE_ADDRESS_ROLE)
            .take(MAX_ADDITIONAL_ADVERTS)
            .map(AddressEntry::decode_advert)
            .collect()
    }

    fn decode_group(self) -> ParseResult<IpAddr> {
        let group = self
            .require_address(address_role::MULTICAST_GROUP_ROLE)?
            .address
            .to_canonical();
        group
            .is_multicast()
            .then_some(group)
            .ok_or(WireParseError("not a multicast group"))
    }

    fn decode_flags(self) -> ParseResult<u8> {
        Ok(self
            .get_tlv_array(tlv_type::MESSAGE_FLAGS_TLV)?
            .map_or(0, u8::from_be_bytes))
    }

    fn get_tlv_array<const N: usize>(self, tlv_type_code: u8) -> ParseResult<Option<[u8; N]>> {
        to_fixed_array(self.find_tlv_value(tlv_type_code))
    }

    fn find_tlv_value(self, tlv_type_code: u8) -> Option<&'a [u8]> {
        let matching_tlv = self
            .rfc5444_message
            .tlvs
            .iter()
            .find(|tlv| (tlv.tlv_type, tlv.type_extension) == (tlv_type_code, 0));
        matching_tlv.map(|tlv| tlv.value_bytes.as_slice())
    }

    fn require_address(self, address_role_code: u8) -> ParseResult<AddressEntry<'a>> {
        self.iter_addresses_with_role(address_role_code)
            .next()
            .ok_or(WireParseError("a required address is missing"))
    }

    fn iter_addresses_with_role(
        self,
        address_role_code: u8,
    ) -> impl Iterator<Item = AddressEntry<'a>> {
        self.iter_address_entries()
            .filter(move |rfc5444_address_entry| {
                rfc5444_address_entry.get_tlv_array(tlv_type::ADDRESS_ROLE_TLV)
                    == Ok(Some([address_role_code]))
            })
    }

    fn iter_address_entries(self) -> impl Iterator<Item = AddressEntry<'a>> {
        self.rfc5444_message
            .address_blocks
            .iter()
            .flat_map(move |address_block| {
                address_block.addresses.iter().enumerate().filter_map(
                    move |(address_index, address)| {
                        let prefix_len = address.prefix_len;
                        let address = <[u8; 16]>::try_from(address.bytes.as_slice()).ok()?.into();
                        Some(AddressEntry {
                            mesh_prefix: self.mesh_prefix,
                            address,
                            prefix_len,
                            index_in_address_block: address_index,
                            tlvs: &address_block.tlvs,
                        })
                    },
                )
            })
    }

    fn collect_unknown_tlvs(self) -> UnknownTlvs {
        let mut remaining_byte_budget = MAX_UNKNOWN_TLV_BYTES;
        let mut retain_unknown_tlv = |tlv: &Tlv, tlv_value: &[u8]| {
            if tlv.type_extension == 0 && tlv_type::KNOWN_TLV_TYPES.contains(&tlv.tlv_type) {
                return None;
            }
            remaining_byte_budget =
                remaining_byte_budget.checked_sub(tlv_value.len() + TLV_OVERHEAD)?;
            Some(Tlv {
                tlv_type: tlv.tlv_type,
                type_extension: tlv.type_extension,
                value_bytes: tlv_value.to_vec(),
            })
        };
        let message_tlvs = self
            .rfc5444_message
            .tlvs
            .iter()
            .filter_map(|tlv| retain_unknown_tlv(tlv, &tlv.value_bytes))
            .collect();
        let mut address_tlvs = Vec::new();
        for rfc5444_address_entry in self.iter_address_entries() {
            for address_tlv in rfc5444_address_entry.tlvs {
                let retained_tlv = address_tlv
                    .get_value_at(rfc5444_address_entry.index_in_address_block)
                    .and_then(|tlv_value| retain_unknown_tlv(&address_tlv.tlv, tlv_value));
                address_tlvs.extend(retained_tlv.map(|tlv| (rfc5444_address_entry.address, tlv)));
            }
        }
        UnknownTlvs {
            message_tlvs,
            address_tlvs,
        }
    }
}

impl AddressEntry<'_> {
    fn decode_advert(self) -> ParseResult<AdvertisedRoute> {
        Ok(AdvertisedRoute {
            signed_seq: self.decode_signed_seq()?,
            route_distance: require_field(self.decode_distance()?)?,
        })
    }

    fn decode_signed_seq(self) -> ParseResult<SignedSeq> {
        Ok(SignedSeq {
            node_id: self.decode_node_id()?,
            sequence_number: require_field(self.get_tlv_u64(tlv_type::SEQUENCE_NUMBER_TLV)?)?,
            signature: require_field(self.get_tlv_array(tlv_type::SIGNATURE_TLV)?)?,
        })
    }

    fn decode_signed_epoch(self) -> ParseResult<SignedLeaderEpoch> {
        Ok(SignedLeaderEpoch {
            leader_epoch: self.decode_epoch()?,
            signature: require_field(self.get_tlv_array(tlv_type::SIGNATURE_TLV)?)?,
        })
    }

    fn decode_epoch(self) -> ParseResult<LeaderEpoch> {
        Ok(LeaderEpoch {
            leader_term: require_field(self.get_tlv_u64(tlv_type::LEADER_TERM_TLV)?)?,
            leader_node_id: self.decode_node_id()?,
            sequence_number: require_field(self.get_tlv_u64(tlv_type::SEQUENCE_NUMBER_TLV)?)?,
        })
    }

    fn decode_distance(self) -> ParseResult<Option<RouteDistance>> {
        let tlv_value = self.get_tlv_array::<5>(tlv_type::ROUTE_DISTANCE_TLV)?;
        let metric_penalty = self.get_tlv_array(tlv_type::METRIC_PENALTY_TLV)?;
        Ok(
            tlv_value.map(|[metric_bytes @ .., hop_count]| RouteDistance {
                route_metric: u32::from_be_bytes(metric_bytes),
                hop_count,
                penalty: metric_penalty.map_or(0, u32::from_be_bytes),
            }),
        )
    }

    fn decode_node_id(self) -> ParseResult<NodeId> {
        self.mesh_prefix
            .extract_node_id(self.address)
            .ok_or(WireParseError("address is outside the network"))
    }

    fn get_tlv_u64(self, tlv_type_code: u8) -> ParseResult<Option<u64>> {
        Ok(self.get_tlv_array(tlv_type_code)?.map(u64::from_be_bytes))
    }

    fn get_tlv_array<const N: usize>(self, tlv_type_code: u8) -> ParseResult<Option<[u8; N]>> {
        let matches_tlv_type = |address_tlv: &&AddressTlv| {
            (address_tlv.tlv.tlv_type, address_tlv.tlv.type_extension) == (tlv_type_code, 0)
        };
        to_fixed_array(
            self.tlvs
                .iter()
                .filter(matches_tlv_type)
                .find_map(|address_tlv| address_tlv.get_value_at(self.index_in_address_block)),
        )
    }
}

fn to_fixed_array<const N: usize>(tlv_value: Option<&[u8]>) -> ParseResult<Option<[u8; N]>> {
    tlv_value
        .map(|tlv_value| {
            tlv_value
                .try_into()
                .map_err(|_| WireParseError("TLV has the wrong length"))
        })
        .transpose()
}

fn require_field<T>(optional_field: Option<T>) -> ParseResult<T> {
    optional_field.ok_or(WireParseError("a required field is missing"))
}
