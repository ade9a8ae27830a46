//! The node state that multicast group encryption borrows, and the outputs that group encryption
//! queues for the node.

use std::collections::VecDeque;
use std::net::IpAddr;

use zeroize::Zeroizing;

use super::batch::EncryptedGroupPacket;
use crate::crypto::SecureRng;
use crate::drop::DropReason;
use crate::ip::filter::PacketFilter;
use crate::ip::packet::{self, IpPacketInfo};
use crate::roster::membership::LocalMembership;
use crate::time::Instant;
use crate::wire::NodeId;
use crate::wire::frame::GroupForwardingMode;

pub struct SealingContext<'a> {
    pub now: Instant,
    pub membership: &'a LocalMembership,
    pub packet_filter: &'a PacketFilter,
    pub rng: &'a mut SecureRng,
}

impl SealingContext<'_> {
    pub(super) fn to_group_address(&self, destination: IpAddr) -> Result<IpAddr, DropReason> {
        packet::get_destination_group(
            destination,
            self.membership.roster.network_definition.ipv4_range,
        )
        .ok_or(DropReason::Malformed)
    }
}

/// An encrypted multicast packet whose originator's signature has been verified.
pub type VerifiedGroupPacket = EncryptedGroupPacket<Vec<u8>>;

/// The part of a signed batch of encrypted multicast packets that one frame carries.
#[derive(Clone, Copy)]
pub enum SealedBatchPart {
    Manifest,
    /// The first fragment of a packet. The next output is the second fragment, which must be
    /// discarded if the first is not sent.
    FirstFragment,
    /// A whole encrypted packet, or the second fragment of a fragmented one.
    PacketEnd {
        plaintext_len: usize,
    },
}

pub enum SealingOutput {
    /// A UDP packet that this node originates to `group`.
    SendFrame {
        group_address: IpAddr,
        forwarding_mode: GroupForwardingMode,
        frame_part_type: SealedBatchPart,
        frame_bytes: Vec<u8>,
    },
    /// A decrypted packet for the host's inbound filter.
    DeliverPacket {
        group_address: IpAddr,
        originator_id: NodeId,
        packet_info: IpPacketInfo,
        decrypted_packet_bytes: Vec<u8>,
    },
    /// An encrypted packet that the node must buffer while the packet's group key is requested.
    AwaitKey(VerifiedGroupPacket),
    /// An encoded response that grants or refuses a group key, to send to `recipient_id`.
    SendKeyResponse {
        recipient_id: NodeId,
        key_response_body: Zeroizing<Vec<u8>>,
    },
    /// The given multicast sender has granted or refused a group key, so the buffered packets from
    /// that sender can be retried.
    RetryBufferedPackets(NodeId),
    RecordDrop(DropReason),
}

/// The outputs that group encryption has queued, and the packet buffers that are reused to avoid an
/// allocation per packet. The queue is drained after each input, so the number of frames in one
/// signing batch bounds both collections.
#[derive(Default)]
pub struct SealingOutputs {
    pub pending_outputs: VecDeque<SealingOutput>,
    pub free_buffers: Vec<Vec<u8>>,
}

impl SealingOutputs {
    pub fn push_output(&mut self, sealing_output: SealingOutput) {
        self.pending_outputs.push_back(sealing_output);
    }

    pub fn take_buffer(&mut self) -> Vec<u8> {
        self.free_buffers.pop().unwrap_or_default()
    }
}
