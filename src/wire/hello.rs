//! The Hello message, which probes a path, acknowledges frames and reports its sender's status.

use std::net::SocketAddr;

use super::bytes::{WireReader, WireWriter, encode_flag_bit};
use super::sync::WideDigest;
use super::{NodeId, ParseResult};

/// The maximum number of anchors that a node advertises. Its anchors are its neighbours with the
/// lowest ids.
pub const MAX_BACKBONE_ANCHORS: usize = 2;

const HELLO_FLAG_PROBE: u8 = 0x01;
const HELLO_FLAG_ECHO: u8 = 0x02;
const HELLO_FLAG_ACK: u8 = 0x04;
const HELLO_FLAG_STATUS: u8 = 0x08;
const HELLO_FLAG_CLOSING: u8 = 0x10;
const HELLO_FLAG_CONGESTION_CONTROLLED: u8 = 0x20;
const HELLO_FLAG_ARRIVAL_TIMESTAMP: u8 = 0x40;
const HELLO_FLAG_BACKUP_PATH: u8 = 0x80;

const EXTENSION_FLAG_ECHO_TIME_REQUEST: u8 = 0x01;
const EXTENSION_FLAG_ECHO_TIME: u8 = 0x02;

const STATUS_FLAG_BACKBONE_REQUESTED: u8 = 0x01;
const STATUS_FLAG_PUBLICLY_REACHABLE: u8 = 0x02;
const STATUS_FLAG_DUPLICATE_IDENTITY: u8 = 0x04;
const STATUS_FLAG_WIDE_DIGEST: u8 = 0x08;
const STATUS_FLAG_AWAITING_POLICY: u8 = 0x10;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HelloMessage {
    /// The low 32 bits of the sender's next link frame counter, from which the receiver detects
    /// lost frames.
    pub next_counter: u32,
    /// The number of frames before `next_counter` that the sender can still retransmit. Older
    /// losses are permanent.
    pub retransmittable_count: u8,
    /// A token that the receiver must echo immediately on the same path.
    pub probe_token: Option<u32>,
    pub echo_token: Option<u32>,
    /// Whether the echo of this probe should have an `probe_arrival_micros`.
    pub requests_echo_time: bool,
    /// When the echoed probe arrived, on the clock of this Hello's sender.
    pub probe_arrival_micros: Option<u32>,
    pub selective_ack: Option<SelectiveAck>,
    pub sender_status: Option<HelloStatus>,
    /// Whether the sender of this Hello is closing the link.
    pub is_closing: bool,
    /// Whether the sender's host routes to the receiver through an interface other than this
    /// path's.
    pub is_backup_path: bool,
    /// The number of frames that the sender can still retransmit, present only if its link is under
    /// congestion control. The value replaces `retransmittable_count`, whose 8 bits are too few for
    /// such a link.
    pub retransmittable_frame_count: Option<u16>,
}

/// A selective acknowledgement, which reports the recent link frames that have not arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SelectiveAck {
    /// The low 32 bits of the first counter that the peer is not known to have used.
    pub next_expected_counter: u32,
    /// Bit `n` is set if the frame with counter `next_expected_counter - 1 - n` has not arrived.
    pub missing_frame_bitmap: LossBitmap,
    /// The arrival time of the most recent link frame. It is sent only to a peer whose link is
    /// under congestion control.
    pub arrival_timestamp: Option<ArrivalTimestamp>,
}

/// The arrival time of the most recent link frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ArrivalTimestamp {
    /// The low 32 bits of the frame's counter.
    pub frame_counter: u32,
    /// The arrival time in microseconds on the clock of the frame's receiver. `ack_delay_micros` is
    /// the time from then until the ack was sent.
    pub received_at_micros: u32,
    pub ack_delay_micros: u32,
}

/// A bitmap of the frames that have not arrived, with the most recent frame at bit 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LossBitmap<const BYTES: usize = 255>([u8; BYTES]);

impl<const BYTES: usize> Default for LossBitmap<BYTES> {
    fn default() -> Self {
        Self([0; BYTES])
    }
}

/// The number of most recent counters that one ack covers.
pub const ACK_WINDOW_SIZE: u64 = <LossBitmap>::BIT_COUNT;

impl<const BYTES: usize> LossBitmap<BYTES> {
    pub const BIT_COUNT: u64 = BYTES as u64 * 8;

    pub fn is_empty(&self) -> bool {
        self.0 == [0; BYTES]
    }

    pub fn set_bit(&mut self, bit_index: u64) {
        self.0[bit_index as usize / 8] |= 1 << (bit_index % 8);
    }

    pub fn is_set(&self, bit_index: u64) -> bool {
        bit_index < Self::BIT_COUNT && self.0[bit_index as usize / 8] >> (bit_index % 8) & 1 == 1
    }

    /// Returns the bitmap as it is sent, without trailing zero bytes.
    pub fn as_trimmed_bytes(&self) -> &[u8] {
        &self.0[..self
            .0
            .iter()
            .rposition(|byte| *byte != 0)
            .map_or(0, |last_index| last_index + 1)]
    }

    pub(super) fn read_from(wire_reader: &mut WireReader<'_>) -> ParseResult<Self> {
        let mut loss_bitmap = Self::default();
        loss_bitmap
            .0
            .iter_mut()
            .zip(wire_reader.read_u8_prefixed()?)
            .for_each(|(byte, received_byte)| *byte = *received_byte);
        Ok(loss_bitmap)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HelloStatus {
    /// The maximum interval between the sender's transmissions (AODV 16.1).
    pub interval_seconds: u8,
    /// Whether the sender needs this link in the flooding backbone.
    pub requests_backbone: bool,
    /// Whether the sender is behind no NAT or has a port mapping, so that its address can be given
    /// to other members.
    pub is_publicly_reachable: bool,
    /// Whether the sender has seen the receiver's identity on a second machine.
    pub has_seen_duplicate_identity: bool,
    /// Whether the sender is still waiting for the policy. Its roster may then be incomplete, so an
    /// equal digest does not prove that the receiver's is complete.
    pub is_awaiting_policy: bool,
    pub roster_digest: u64,
    pub anchor_node_ids: Vec<NodeId>,
    /// The address to which this Hello is sent, which is the receiver's address as observed from
    /// outside its NAT.
    pub observed_address: SocketAddr,
    /// The 128-bit digest of the sender's roster. The field is optional in the encoding, but every
    /// supported release sends it.
    pub roster_wide_digest: Option<WideDigest>,
}

impl HelloMessage {
    /// Parses a Hello. Bytes after the last known field are ignored, as they are padding or fields
    /// of a later version.
    pub fn parse(bytes: &[u8]) -> ParseResult<Self> {
        let mut wire_reader = WireReader::new(bytes);
        let hello_flags = wire_reader.read_u8()?;
        let mut hello = Self {
            next_counter: wire_reader.read_u32()?,
            retransmittable_count: wire_reader.read_u8()?,
            probe_token: wire_reader
                .read_optional(hello_flags & HELLO_FLAG_PROBE != 0, WireReader::read_u32)?,
            echo_token: wire_reader
                .read_optional(hello_flags & HELLO_FLAG_ECHO != 0, WireReader::read_u32)?,
            selective_ack: wire_reader.read_optional(
                hello_flags & HELLO_FLAG_ACK != 0,
                |wire_reader| {
                    Ok(SelectiveAck {
                        next_expected_counter: wire_reader.read_u32()?,
                        missing_frame_bitmap: LossBitmap::read_from(wire_reader)?,
                        arrival_timestamp: None,
                    })
                },
            )?,
            sender_status: wire_reader.read_optional(
                hello_flags & HELLO_FLAG_STATUS != 0,
                |wire_reader| {
                    let [interval_seconds, status_flags] = wire_reader.read_array()?;
                    Ok(HelloStatus {
                        interval_seconds,
                        requests_backbone: status_flags & STATUS_FLAG_BACKBONE_REQUESTED != 0,
                        is_publicly_reachable: status_flags & STATUS_FLAG_PUBLICLY_REACHABLE != 0,
                        has_seen_duplicate_identity: status_flags & STATUS_FLAG_DUPLICATE_IDENTITY
                            != 0,
                        is_awaiting_policy: status_flags & STATUS_FLAG_AWAITING_POLICY != 0,
                        roster_digest: wire_reader.read_u64()?,
                        anchor_node_ids: wire_reader
                            .read_list(MAX_BACKBONE_ANCHORS, WireReader::read_node_id)?,
                        observed_address: wire_reader.read_socket_address()?,
                        roster_wide_digest: wire_reader
                            .read_optional(
                                status_flags & STATUS_FLAG_WIDE_DIGEST != 0,
                                WireReader::read_array,
                            )?
                            .map(u128::from_be_bytes),
                    })
                },
            )?,
            is_closing: hello_flags & HELLO_FLAG_CLOSING != 0,
            is_backup_path: hello_flags & HELLO_FLAG_BACKUP_PATH != 0,
            retransmittable_frame_count: wire_reader.read_optional(
                hello_flags & HELLO_FLAG_CONGESTION_CONTROLLED != 0,
                WireReader::read_u16,
            )?,
            ..Self::default()
        };
        if let Some(selective_ack) = hello
            .selective_ack
            .as_mut()
            .filter(|_| hello_flags & HELLO_FLAG_ARRIVAL_TIMESTAMP != 0)
        {
            selective_ack.arrival_timestamp = Some(ArrivalTimestamp {
                frame_counter: wire_reader.read_u32()?,
                received_at_micros: wire_reader.read_u32()?,
                ack_delay_micros: wire_reader.read_u32()?,
            });
        }
        // The previous release sends no extension flags, and its padding is zero.
        let extension_flags = wire_reader.read_u8().unwrap_or(0);
        hello.requests_echo_time = extension_flags & EXTENSION_FLAG_ECHO_TIME_REQUEST != 0;
        hello.probe_arrival_micros = wire_reader.read_optional(
            extension_flags & EXTENSION_FLAG_ECHO_TIME != 0,
            WireReader::read_u32,
        )?;
        Ok(hello)
    }

    pub fn append_encoded(&self, encoded_bytes: &mut Vec<u8>) {
        let arrival_timestamp = self
            .selective_ack
            .as_ref()
            .and_then(|selective_ack| selective_ack.arrival_timestamp);
        encoded_bytes.put_u8(
            encode_flag_bit(self.probe_token.is_some(), HELLO_FLAG_PROBE)
                | encode_flag_bit(
                    self.retransmittable_frame_count.is_some(),
                    HELLO_FLAG_CONGESTION_CONTROLLED,
                )
                | encode_flag_bit(arrival_timestamp.is_some(), HELLO_FLAG_ARRIVAL_TIMESTAMP)
                | encode_flag_bit(self.echo_token.is_some(), HELLO_FLAG_ECHO)
                | encode_flag_bit(self.selective_ack.is_some(), HELLO_FLAG_ACK)
                | encode_flag_bit(self.sender_status.is_some(), HELLO_FLAG_STATUS)
                | encode_flag_bit(self.is_backup_path, HELLO_FLAG_BACKUP_PATH)
                | encode_flag_bit(self.is_closing, HELLO_FLAG_CLOSING),
        );
        encoded_bytes
            .put_u32(self.next_counter)
            .put_u8(self.retransmittable_count);
        for probe_or_echo_token in self.probe_token.iter().chain(&self.echo_token) {
            encoded_bytes.put_u32(*probe_or_echo_token);
        }
        if let Some(selective_ack) = &self.selective_ack {
            encoded_bytes
                .put_u32(selective_ack.next_expected_counter)
                .put_u8_prefixed(selective_ack.missing_frame_bitmap.as_trimmed_bytes());
        }
        if let Some(sender_status) = &self.sender_status {
            let status_flags = encode_flag_bit(
                sender_status.requests_backbone,
                STATUS_FLAG_BACKBONE_REQUESTED,
            ) | encode_flag_bit(
                sender_status.is_publicly_reachable,
                STATUS_FLAG_PUBLICLY_REACHABLE,
            ) | encode_flag_bit(
                sender_status.has_seen_duplicate_identity,
                STATUS_FLAG_DUPLICATE_IDENTITY,
            ) | encode_flag_bit(
                sender_status.is_awaiting_policy,
                STATUS_FLAG_AWAITING_POLICY,
            ) | encode_flag_bit(
                sender_status.roster_wide_digest.is_some(),
                STATUS_FLAG_WIDE_DIGEST,
            );
            encoded_bytes
                .put_u8(sender_status.interval_seconds)
                .put_u8(status_flags)
                .put_u64(sender_status.roster_digest);
            encoded_bytes
                .put_list(
                    &sender_status.anchor_node_ids,
                    |encoded_bytes, backbone_anchor_id| {
                        encoded_bytes.put_node_id(*backbone_anchor_id)
                    },
                )
                .put_socket_address(sender_status.observed_address);
            encoded_bytes.extend(
                sender_status
                    .roster_wide_digest
                    .into_iter()
                    .flat_map(u128::to_be_bytes),
            );
        }
        encoded_bytes.extend(
            self.retransmittable_frame_count
                .into_iter()
                .flat_map(u16::to_be_bytes),
        );
        if let Some(arrival_timestamp) = arrival_timestamp {
            encoded_bytes
                .put_u32(arrival_timestamp.frame_counter)
                .put_u32(arrival_timestamp.received_at_micros)
                .put_u32(arrival_timestamp.ack_delay_micros);
        }
        let extension_flags =
            encode_flag_bit(self.requests_echo_time, EXTENSION_FLAG_ECHO_TIME_REQUEST)
                | encode_flag_bit(
                    self.probe_arrival_micros.is_some(),
                    EXTENSION_FLAG_ECHO_TIME,
                );
        if extension_flags != 0 {
            encoded_bytes.put_u8(extension_flags);
            encoded_bytes.extend(
                self.probe_arrival_micros
                    .into_iter()
                    .flat_map(u32::to_be_bytes),
            );
        }
    }
}
