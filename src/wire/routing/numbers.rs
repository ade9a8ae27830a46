//! Hopvine's message types, TLV types, address roles and flags. The types are in RFC 5444's
//! experimental ranges.

pub mod message_type {
    pub const ROUTE_REQUEST: u8 = 224;
    pub const ROUTE_REPLY: u8 = 225;
    pub const ROUTE_ERROR: u8 = 226;
    pub const ROUTE_REPLY_ACK: u8 = 227;
    pub const GROUP_REQUEST: u8 = 228;
    pub const GROUP_REPLY: u8 = 229;
    pub const MULTICAST_ACTIVATION: u8 = 230;
    pub const GROUP_HELLO: u8 = 231;
}

/// Message TLVs and address TLVs share one numbering, so that packet captures are easy to read.
pub mod tlv_type {
    pub const MESSAGE_FLAGS_TLV: u8 = 128;
    pub const PATH_COST_TLV: u8 = 129;
    pub const ACTIVATION_SERIAL_TLV: u8 = 130;
    pub const GROUP_HELLO_INTERVAL_TLV: u8 = 131;
    pub const ADDRESS_ROLE_TLV: u8 = 132;
    pub const SEQUENCE_NUMBER_TLV: u8 = 133;
    pub const SIGNATURE_TLV: u8 = 134;
    pub const ROUTE_DISTANCE_TLV: u8 = 135;
    pub const LEADER_TERM_TLV: u8 = 136;
    pub const QOS_CLASS_TLV: u8 = 137;
    pub const MAX_PATH_DELAY_TLV: u8 = 138;
    pub const SERVICE_PORT_TLV: u8 = 139;
    pub const COVERED_NODES_TLV: u8 = 140;
    pub const REFRESH_SCOPE_TLV: u8 = 141;
    pub const METRIC_PENALTY_TLV: u8 = 142;
    pub const KNOWN_TLV_TYPES: std::ops::RangeInclusive<u8> =
        MESSAGE_FLAGS_TLV..=METRIC_PENALTY_TLV;
}

/// Values of the role TLV. Addresses are identified by role, never by position (RFC 8245).
pub mod address_role {
    pub const ORIGINATOR_ADDRESS_ROLE: u8 = 0;
    pub const TARGET_NODE_ROLE: u8 = 1;
    pub const UNREACHABLE_DESTINATION_ROLE: u8 = 2;
    pub const ADDITIONAL_ROUTE_ADDRESS_ROLE: u8 = 3;
    pub const MULTICAST_GROUP_ROLE: u8 = 4;
    pub const GROUP_LEADER_ADDRESS_ROLE: u8 = 5;
    pub const REBUILD_LEADER_ADDRESS_ROLE: u8 = 6;
    pub const TARGET_PREFIX_ROLE: u8 = 7;
}

pub mod flags {
    // Flags of route requests. Group Hellos also use `REFRESH`.
    pub const DESTINATION_ONLY: u8 = 0x01;
    pub const RETRIED_REQUEST_FLAG: u8 = 0x02;
    pub const ROUTE_REFRESH_FLAG: u8 = 0x04;
    // Flags of the refresh scope TLV.
    pub const BULK_FLOW_FLAG: u8 = 0x01;
    // Flags of route replies.
    pub const ACK_REQUESTED: u8 = 0x01;
    pub const FLOODED_REPLY_FLAG: u8 = 0x02;
    // Flags of group requests, multicast activations and Group Hellos.
    pub const JOIN_GROUP_FLAG: u8 = 0x80;
    pub const PRUNE_BRANCH_FLAG: u8 = 0x40;
    pub const BECOME_LEADER_FLAG: u8 = 0x20;
    pub const TREE_UPDATE_FLAG: u8 = 0x10;
    pub const SENDER_REBOOTED_FLAG: u8 = 0x08;
    pub const TREE_REPAIR_FLAG: u8 = 0x04;
    pub const MAODV_ACK_FLAG: u8 = 0x02;
    pub const OFF_TREE_FLAG: u8 = 0x01;

    pub const PRUNE_ACK_FLAGS: u8 = PRUNE_BRANCH_FLAG | MAODV_ACK_FLAG;
    pub const REFUSE_BRANCH_FLAGS: u8 = PRUNE_BRANCH_FLAG | OFF_TREE_FLAG;
}
