//! Encodes routing messages in the RFC 5444 format.

use std::net::{IpAddr, Ipv6Addr};

use super::numbers::{address_role, flags, message_type, tlv_type};
use super::{
    ActivationAction, AdvertisedRoute, GroupHello, GroupReply, GroupRouteRequest, LeaderEpoch,
    MulticastActivation, QosClass, RouteDistance, RouteReply, RouteRequest, RouteRequestCommon,
    RouteTarget, RoutingMessage, SignedLeaderEpoch, SignedSeq, UnknownTlvs,
};
use crate::wire::bytes::{WireWriter, encode_flag_bit};
use crate::wire::rfc5444::{self, AddressTlv, PrefixedAddress, Rfc5444AddressBlock, Tlv};
use crate::wire::{MeshPrefix, NodeId};

impl RoutingMessage {
    /// Appends this message to an RFC 5444 packet.
    pub fn write_to(&self, mesh_prefix: MeshPrefix, output_buffer: &mut Vec<u8>) {
        let rfc5444_message = rfc5444::Rfc5444Message {
            address_len: 16,
            ..Default::default()
        };
        let mut message_encoder = MessageEncoder {
            mesh_prefix,
            rfc5444_message,
            address_block: Rfc5444AddressBlock::default(),
        };
        message_encoder.rfc5444_message.message_type = match self {
            Self::Request(request) => message_encoder.encode_request(request),
            Self::Reply(route_reply) => message_encoder.encode_reply(route_reply),
            Self::Error(error) => {
                for (node_id, sequence_number) in &error.unreachable_destinations {
                    message_encoder
                        .add_node_address(address_role::UNREACHABLE_DESTINATION_ROLE, *node_id)
                        .add_seq(*sequence_number);
                }
                message_encoder.encode_qos_constraints(error.qos_class, u32::MAX);
                message_type::ROUTE_ERROR
            }
            Self::ReplyAck => message_type::ROUTE_REPLY_ACK,
            Self::GroupRequest(request) => message_encoder.encode_group_request(request),
            Self::GroupReply(group_reply) => message_encoder.encode_group_reply(group_reply),
            Self::Activation(multicast_activation) => {
                message_encoder.encode_activation(multicast_activation)
            }
            Self::GroupHello(hello) => message_encoder.encode_group_hello(hello),
        };
        if !message_encoder.address_block.addresses.is_empty() {
            message_encoder
                .rfc5444_message
                .address_blocks
                .push(message_encoder.address_block);
        }
        message_encoder.rfc5444_message.write_to(output_buffer);
    }
}

struct MessageEncoder {
    mesh_prefix: MeshPrefix,
    rfc5444_message: rfc5444::Rfc5444Message,
    address_block: Rfc5444AddressBlock,
}

impl MessageEncoder {
    fn encode_request(&mut self, route_request: &RouteRequest) -> u8 {
        self.encode_request_common(
            &route_request.common_fields,
            encode_flag_bit(route_request.is_refresh, flags::ROUTE_REFRESH_FLAG),
        );
        if let Some(scope) = route_request.refresh_scope {
            let (hop_count, link_cost) =
                (scope.last_link).map_or((0, 0), |link| (link.request_hop_count, link.cost));
            let mut tlv_value = Vec::new();
            tlv_value
                .put_u32(scope.max_cost)
                .put_u8(encode_flag_bit(scope.is_bulk, flags::BULK_FLOW_FLAG))
                .put_u8(hop_count)
                .put_u32(link_cost);
            self.add_message_tlv(tlv_type::REFRESH_SCOPE_TLV, &tlv_value);
        }
        // The first advert usually carries the originator's signed sequence number, so only its
        // distance is encoded and the signature is not repeated.
        let mut route_adverts = route_request.route_adverts.as_slice();
        if let [first_advert, remaining_adverts @ ..] = route_adverts
            && first_advert.signed_seq == route_request.common_fields.originator_signed_seq
        {
            self.add_distance(first_advert.route_distance);
            route_adverts = remaining_adverts;
        }
        if let RouteTarget::Node(target_node_id) = route_request.route_target {
            self.add_node_address(address_role::TARGET_NODE_ROLE, target_node_id)
                .add_seq(route_request.target_seq);
            if let Some(target_metric) = route_request.best_metric_to_target {
                self.add_address_tlv(tlv_type::PATH_COST_TLV, &target_metric.to_be_bytes());
            }
            if let Some(signature) = &route_request.target_signature {
                self.add_address_tlv(tlv_type::SIGNATURE_TLV, signature);
            }
        }
        self.encode_anycast_target(route_request.route_target);
        self.encode_qos_constraints(
            route_request.qos_constraints.qos_class,
            route_request.qos_constraints.max_delay_micros,
        );
        route_adverts.iter().for_each(|route_advert| {
            self.add_advert(address_role::ADDITIONAL_ROUTE_ADDRESS_ROLE, route_advert)
        });
        self.add_unknown_tlvs(&route_request.common_fields.unknown_tlvs);
        message_type::ROUTE_REQUEST
    }

    fn encode_reply(&mut self, route_reply: &RouteReply) -> u8 {
        self.rfc5444_message.hop_limit = Some(route_reply.hop_limit);
        self.add_flags(
            encode_flag_bit(route_reply.ack_requested, flags::ACK_REQUESTED)
                | encode_flag_bit(route_reply.is_flooded, flags::FLOODED_REPLY_FLAG),
        );
        self.add_node_address(
            address_role::ORIGINATOR_ADDRESS_ROLE,
            route_reply.originator_node_id,
        )
        .add_seq(route_reply.request_seq);
        self.add_advert(address_role::TARGET_NODE_ROLE, &route_reply.target_advert);
        self.encode_anycast_target(route_reply.requested_target);
        self.encode_qos_constraints(route_reply.qos_class, route_reply.delay_slack_micros);
        route_reply
            .additional_adverts
            .iter()
            .for_each(|route_advert| {
                self.add_advert(address_role::ADDITIONAL_ROUTE_ADDRESS_ROLE, route_advert)
            });
        self.add_unknown_tlvs(&route_reply.unknown_tlvs);
        message_type::ROUTE_REPLY
    }

    fn encode_group_request(&mut self, group_route_request: &GroupRouteRequest) -> u8 {
        let flag_bits = encode_flag_bit(group_route_request.is_join, flags::JOIN_GROUP_FLAG)
            | encode_flag_bit(group_route_request.is_repair, flags::TREE_REPAIR_FLAG);
        self.encode_request_common(&group_route_request.common_fields, flag_bits);
        self.add_group(group_route_request.group);
        if let Some(leader_node_id) = group_route_request.leader_node_id {
            self.add_node_address(address_role::GROUP_LEADER_ADDRESS_ROLE, leader_node_id);
        }
        if let Some(rebuild_rank) = group_route_request.rebuild_rank {
            self.add_leader_epoch(
                address_role::REBUILD_LEADER_ADDRESS_ROLE,
                rebuild_rank.route_freshness,
            );
            self.add_address_tlv(
                tlv_type::PATH_COST_TLV,
                &rebuild_rank.aodv_route_metric.0.to_be_bytes(),
            );
        }
        self.add_unknown_tlvs(&group_route_request.common_fields.unknown_tlvs);
        message_type::GROUP_REQUEST
    }

    fn encode_group_reply(&mut self, group_reply: &GroupReply) -> u8 {
        self.rfc5444_message.hop_limit = Some(group_reply.hop_limit);
        self.add_node_address(
            address_role::ORIGINATOR_ADDRESS_ROLE,
            group_reply.originator_node_id,
        )
        .add_seq(Some(group_reply.request_seq));
        self.add_group(group_reply.group);
        self.add_signed_epoch(&group_reply.leader_route_advert.signed_epoch)
            .add_distance(group_reply.leader_route_advert.distance_to_leader);
        self.add_unknown_tlvs(&group_reply.unknown_tlvs);
        message_type::GROUP_REPLY
    }

    fn encode_activation(&mut self, multicast_activation: &MulticastActivation) -> u8 {
        self.add_message_tlv(
            tlv_type::ACTIVATION_SERIAL_TLV,
            &multicast_activation.serial_number.to_be_bytes(),
        );
        self.add_group(multicast_activation.group);
        let flag_bits = match &multicast_activation.activation_action {
            ActivationAction::NonMemberSend => 0,
            ActivationAction::Join => flags::JOIN_GROUP_FLAG,
            ActivationAction::Prune => flags::PRUNE_BRANCH_FLAG,
            ActivationAction::PruneAck => flags::PRUNE_ACK_FLAGS,
            ActivationAction::Refuse => flags::REFUSE_BRANCH_FLAGS,
            ActivationAction::Reboot => flags::SENDER_REBOOTED_FLAG,
            ActivationAction::BecomeLeader { leader_term } => {
                self.add_address_tlv(tlv_type::LEADER_TERM_TLV, &leader_term.to_be_bytes());
                flags::BECOME_LEADER_FLAG
            }
            ActivationAction::Update(leader_route_advert) => {
                self.add_signed_epoch(&leader_route_advert.signed_epoch)
                    .add_distance(leader_route_advert.distance_to_leader);
                flags::TREE_UPDATE_FLAG
            }
        };
        self.add_flags(flag_bits);
        message_type::MULTICAST_ACTIVATION
    }

    fn encode_group_hello(&mut self, group_hello: &GroupHello) -> u8 {
        self.add_flags(
            encode_flag_bit(group_hello.is_new_leader, flags::TREE_UPDATE_FLAG)
                | encode_flag_bit(
                    group_hello.is_branch_missing_at_sender,
                    flags::OFF_TREE_FLAG,
                )
                | encode_flag_bit(group_hello.is_refresh, flags::ROUTE_REFRESH_FLAG),
        );
        self.add_message_tlv(
            tlv_type::GROUP_HELLO_INTERVAL_TLV,
            &group_hello.interval_seconds.to_be_bytes(),
        );
        self.add_group(group_hello.group);
        self.add_signed_epoch(&group_hello.signed_epoch);
        if let Some(route_distance) = group_hello.distance_to_leader {
            self.add_distance(route_distance);
        }
        self.add_unknown_tlvs(&group_hello.unknown_tlvs);
        message_type::GROUP_HELLO
    }

    fn encode_request_common(&mut self, request_common: &RouteRequestCommon, flag_bits: u8) {
        self.rfc5444_message.hop_limit = Some(request_common.hop_limit);
        self.rfc5444_message.hop_count = Some(request_common.path_distance.hop_count);
        self.add_flags(
            flag_bits
                | encode_flag_bit(request_common.destination_only, flags::DESTINATION_ONLY)
                | encode_flag_bit(request_common.is_retry, flags::RETRIED_REQUEST_FLAG),
        );
        self.add_message_tlv(
            tlv_type::PATH_COST_TLV,
            &request_common.path_distance.route_metric.to_be_bytes(),
        );
        if !request_common.covered_nodes.is_empty() {
            let covered_node_fields = request_common
                .covered_nodes
                .iter()
                .flat_map(|covered_node| [covered_node.short_id, covered_node.scaled_cost]);
            self.add_message_tlv(
                tlv_type::COVERED_NODES_TLV,
                &covered_node_fields
                    .flat_map(u16::to_be_bytes)
                    .collect::<Vec<_>>(),
            );
        }
        self.add_signed_seq(
            address_role::ORIGINATOR_ADDRESS_ROLE,
            &request_common.originator_signed_seq,
        );
    }

    fn encode_anycast_target(&mut self, route_target: RouteTarget) {
        match route_target {
            RouteTarget::Node(_) => {}
            RouteTarget::Service(service_port) => {
                let [port_high_byte, port_low_byte] = service_port.port.to_be_bytes();
                self.add_message_tlv(
                    tlv_type::SERVICE_PORT_TLV,
                    &[service_port.protocol, port_high_byte, port_low_byte],
                );
            }
            RouteTarget::Prefix(prefix) => {
                let host_bit_count = prefix.max_prefix_len() - prefix.prefix_len();
                self.add_address(
                    address_role::TARGET_PREFIX_ROLE,
                    to_mapped_ipv6(prefix.addr()),
                );
                if let Some(last_address) = self.address_block.addresses.last_mut() {
                    last_address.prefix_len -= host_bit_count;
                }
            }
        }
    }

    fn encode_qos_constraints(&mut self, qos_class: QosClass, max_delay_micros: u32) {
        if qos_class != QosClass::BEST_EFFORT {
            self.add_message_tlv(tlv_type::QOS_CLASS_TLV, &qos_class.0.to_be_bytes());
        }
        if max_delay_micros != u32::MAX {
            self.add_message_tlv(
                tlv_type::MAX_PATH_DELAY_TLV,
                &max_delay_micros.to_be_bytes(),
            );
        }
    }

    fn add_advert(&mut self, address_role_code: u8, route_advert: &AdvertisedRoute) {
        self.add_signed_seq(address_role_code, &route_advert.signed_seq)
            .add_distance(route_advert.route_distance);
    }

    fn add_signed_seq(&mut self, address_role_code: u8, signed_seq: &SignedSeq) -> &mut Self {
        self.add_node_address(address_role_code, signed_seq.node_id)
            .add_seq(Some(signed_seq.sequence_number));
        self.add_address_tlv(tlv_type::SIGNATURE_TLV, &signed_seq.signature)
    }

    fn add_signed_epoch(&mut self, signed_epoch: &SignedLeaderEpoch) -> &mut Self {
        self.add_leader_epoch(
            address_role::GROUP_LEADER_ADDRESS_ROLE,
            signed_epoch.leader_epoch,
        )
        .add_address_tlv(tlv_type::SIGNATURE_TLV, &signed_epoch.signature)
    }

    fn add_leader_epoch(&mut self, address_role_code: u8, leader_epoch: LeaderEpoch) -> &mut Self {
        self.add_node_address(address_role_code, leader_epoch.leader_node_id)
            .add_seq(Some(leader_epoch.sequence_number));
        self.add_address_tlv(
            tlv_type::LEADER_TERM_TLV,
            &leader_epoch.leader_term.to_be_bytes(),
        )
    }

    fn add_distance(&mut self, route_distance: RouteDistance) {
        let [a, b, c, d] = route_distance.route_metric.to_be_bytes();
        self.add_address_tlv(
            tlv_type::ROUTE_DISTANCE_TLV,
            &[a, b, c, d, route_distance.hop_count],
        );
        if route_distance.penalty > 0 {
            self.add_address_tlv(
                tlv_type::METRIC_PENALTY_TLV,
                &route_distance.penalty.to_be_bytes(),
            );
        }
    }

    fn add_seq(&mut self, sequence_number: Option<u64>) {
        if let Some(sequence_number) = sequence_number {
            self.add_address_tlv(
                tlv_type::SEQUENCE_NUMBER_TLV,
                &sequence_number.to_be_bytes(),
            );
        }
    }

    fn add_group(&mut self, group: IpAddr) {
        self.add_address(address_role::MULTICAST_GROUP_ROLE, to_mapped_ipv6(group));
    }

    fn add_node_address(&mut self, address_role_code: u8, node_id: NodeId) -> &mut Self {
        self.add_address(address_role_code, self.mesh_prefix.to_node_address(node_id))
    }

    fn add_address(&mut self, address_role_code: u8, address: Ipv6Addr) -> &mut Self {
        self.address_block.addresses.push(PrefixedAddress {
            bytes: address.octets().to_vec(),
            prefix_len: 128,
        });
        self.add_address_tlv(tlv_type::ADDRESS_ROLE_TLV, &[address_role_code])
    }

    /// Attaches a TLV to the most recently added address.
    fn add_address_tlv(&mut self, tlv_type_code: u8, tlv_value: &[u8]) -> &mut Self {
        let tlv = Tlv {
            tlv_type: tlv_type_code,
            type_extension: 0,
            value_bytes: tlv_value.to_vec(),
        };
        self.attach_tlv(self.address_block.addresses.len() - 1, tlv);
        self
    }

    fn attach_tlv(&mut self, address_index: usize, tlv: Tlv) {
        let address_index_byte = address_index as u8;
        self.address_block.tlvs.push(AddressTlv {
            tlv,
            start_index: address_index_byte,
            end_index: address_index_byte,
            is_multivalue: false,
        });
    }

    fn add_flags(&mut self, flag_bits: u8) {
        if flag_bits != 0 {
            self.add_message_tlv(tlv_type::MESSAGE_FLAGS_TLV, &[flag_bits]);
        }
    }

    fn add_message_tlv(&mut self, tlv_type_code: u8, tlv_value: &[u8]) {
        self.rfc5444_message.tlvs.push(Tlv {
            tlv_type: tlv_type_code,
            type_extension: 0,
            value_bytes: tlv_value.to_vec(),
        });
    }

    fn add_unknown_tlvs(&mut self, unknown_tlvs: &UnknownTlvs) {
        self.rfc5444_message
            .tlvs
            .extend_from_slice(&unknown_tlvs.message_tlvs);
        for (address, tlv) in &unknown_tlvs.address_tlvs {
            let matches_address =
                |prefixed_address: &PrefixedAddress| prefixed_address.bytes == address.octets();
            if let Some(address_index) = self
                .address_block
                .addresses
                .iter()
                .position(matches_address)
            {
                self.attach_tlv(address_index, tlv.clone());
            }
        }
    }
}

fn to_mapped_ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}
