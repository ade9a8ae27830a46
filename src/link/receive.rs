//! The receive pipeline, which turns datagrams into whole payloads. Its stages, in order:
//!
//! 1. Decrypt the frame, or pass a link-setup datagram to its component.
//! 2. Reassemble segments or fragments, and decrypt the frame that they form.
//! 3. Split a bundle.
//! 4. Return a relay frame for another node, or decrypt the inner frame of one for this node.
//! 5. Split an end-to-end bundle.
//!
//! A payload borrows the datagram unless it was reassembled, resequenced or bundled.

use super::context::LinkContext;
use super::data::buffer_pool::BufferPool;
use super::data::inbound::{self, FrameContent, parse_frame_type};
use super::data::segmentation::{SegmentReassembler, SegmentedFrame};
use super::discovery::beacon::BeaconDiscovery;
use super::discovery::dial::PeerDialler;
use super::discovery::recovery::MeshKeyRecovery;
use super::event::ResequencedFrame;
use super::path::endpoint::Endpoint;
use super::peers::PeerTable;
use super::radio::broadcast;
use super::session::establishment;
use crate::drop::DropReason;
use crate::roster::Roster;
use crate::wire::frame::{FrameType, PayloadKind, RELAY_OVERHEAD, RouteHeader};
use crate::wire::{NodeId, bundle};

/// A payload or transit frame that the link layer passes up to the node.
pub enum ReceivedItem<'a> {
    Payload(ReceivedPayload<'a>),
    Transit(TransitFrame<'a>),
}

/// A whole, decrypted payload for this node.
pub struct ReceivedPayload<'a> {
    /// The node that encrypted the payload.
    pub sender_id: NodeId,
    /// The neighbour from which the payload arrived.
    pub previous_hop: NodeId,
    /// Whether the payload arrived in a link frame, and not inside a relay frame.
    pub is_direct: bool,
    /// Whether a frame sent after this one has already arrived, so this one may be a
    /// retransmission.
    pub is_late: bool,
    pub payload_kind: PayloadKind,
    pub payload_bytes: &'a [u8],
}

/// A relay frame for another node. Its inner frame is still encrypted.
pub struct TransitFrame<'a> {
    pub previous_hop: NodeId,
    pub route_header: RouteHeader,
    pub(super) transit_content: TransitContent<'a>,
}

pub(super) enum TransitContent<'a> {
    InnerFrame(&'a [u8]),
    /// The frame's segments, still in the buffer of the socket read.
    Segments(SegmentedFrame<'a>),
}

impl TransitFrame<'_> {
    /// Returns whether the frame may be rewritten in place, and so bypass the outbox.
    pub fn is_segmented(&self) -> bool {
        matches!(self.transit_content, TransitContent::Segments(_))
    }

    pub fn inner_frame_len(&self) -> usize {
        match &self.transit_content {
            TransitContent::InnerFrame(inner_frame) => inner_frame.len(),
            TransitContent::Segments(segmented_frame) => {
                segmented_frame.frame_len() - RELAY_OVERHEAD
            }
        }
    }

    pub fn copy_inner_frame(&self) -> Vec<u8> {
        match &self.transit_content {
            TransitContent::InnerFrame(inner_frame) => inner_frame.to_vec(),
            TransitContent::Segments(segmented_frame) => {
                let mut inner_frame = segmented_frame.iter_payloads().collect::<Vec<_>>().concat();
                inner_frame.drain(..RELAY_OVERHEAD);
                inner_frame
            }
        }
    }
}

/// One input of the receive pipeline, and the buffers that its payloads borrow. The caller passes
/// the reader to `LinkLayer::read_payload` until [`is_finished`](Self::is_finished) returns true,
/// and then to `LinkLayer::close_reader`.
#[derive(Default)]
pub struct PayloadReader<'a> {
    reader_input: Option<InboundFrameInput<'a>>,
    frame_buffers: FrameBuffers,
    link_bundle_reader: Option<BundleReader>,
    end_to_end_bundle: Option<BundleReader>,
}

enum InboundFrameInput<'a> {
    Datagram(Endpoint, &'a mut [u8]),
    Segments(Endpoint, SegmentedFrame<'a>),
    Resequenced(ResequencedFrame),
}

#[derive(Default)]
struct FrameBuffers {
    /// A reassembled frame, whose buffer is returned to the segment reassembler.
    reassembled_frame: Option<Vec<u8>>,
    /// A resequenced frame, whose buffer is returned to the buffer pool.
    resequenced_frame: Option<Vec<u8>>,
    radio_broadcast_packet: Option<Vec<u8>>,
}

impl<'a> PayloadReader<'a> {
    pub fn from_datagram(source_endpoint: Endpoint, datagram: &'a mut [u8]) -> Self {
        Self::new(InboundFrameInput::Datagram(source_endpoint, datagram))
    }

    /// Returns a reader if the datagrams of one socket read, all but the last of which are
    /// `datagram_len` bytes long, are exactly the segments of one frame.
    pub fn from_segments(
        source_endpoint: Endpoint,
        bytes: &'a mut [u8],
        datagram_len: usize,
    ) -> Option<Self> {
        let segmented_frame = SegmentedFrame::from_datagrams(bytes, datagram_len)?;
        Some(Self::new(InboundFrameInput::Segments(
            source_endpoint,
            segmented_frame,
        )))
    }

    pub fn from_resequenced_frame(frame: ResequencedFrame) -> Self {
        Self::new(InboundFrameInput::Resequenced(frame))
    }

    fn new(payload_reader_input: InboundFrameInput<'a>) -> Self {
        Self {
            reader_input: Some(payload_reader_input),
            ..Self::default()
        }
    }

    pub fn is_finished(&self) -> bool {
        self.reader_input.is_none()
            && !has_unread_bundle_items(&self.link_bundle_reader)
            && !has_unread_bundle_items(&self.end_to_end_bundle)
    }

    pub(super) fn recycle_buffers(
        self,
        reassembler: &mut SegmentReassembler,
        buffer_pool: &mut BufferPool,
    ) {
        if let Some(frame) = self.frame_buffers.reassembled_frame {
            reassembler.recycle_buffer(frame);
        }
        if let Some(frame) = self.frame_buffers.resequenced_frame {
            buffer_pool.recycle_buffer(frame);
        }
    }
}

/// The parts of the link layer that the receive pipeline borrows.
pub(super) struct ReceivePipeline<'a> {
    pub peers: &'a mut PeerTable,
    pub reassembler: &'a mut SegmentReassembler,
    pub beacon_discovery: &'a mut BeaconDiscovery,
    pub peer_dialler: &'a mut PeerDialler,
    pub mesh_key_recovery: &'a mut MeshKeyRecovery,
    pub roster: &'a mut Roster,
    pub link_context: LinkContext<'a>,
}

impl ReceivePipeline<'_> {
    /// Advances `payload_reader` by one frame or bundle item. Returns `None` if the link layer
    /// consumed that frame or item itself.
    pub fn read_payload<'r>(
        &mut self,
        payload_reader: &'r mut PayloadReader<'_>,
    ) -> Result<Option<ReceivedItem<'r>>, DropReason> {
        let PayloadReader {
            reader_input,
            frame_buffers,
            link_bundle_reader: link_bundle,
            end_to_end_bundle,
        } = payload_reader;
        if has_unread_bundle_items(end_to_end_bundle) {
            return read_end_to_end_bundle_item(end_to_end_bundle);
        }
        let frame_content = match reader_input.take() {
            Some(reader_input) => match self.decrypt_input(reader_input, frame_buffers)? {
                FrameContent::Payload {
                    sender_id,
                    payload_kind: PayloadKind::Bundle,
                    payload_body: body,
                    is_late,
                } => {
                    *link_bundle = Some(BundleReader::parse(sender_id, sender_id, is_late, body)?);
                    read_link_bundle_item(link_bundle)?
                }
                frame_content => frame_content,
            },
            None => read_link_bundle_item(link_bundle)?,
        };
        let (previous_hop, route_header, inner_frame) = match frame_content {
            FrameContent::Consumed => return Ok(None),
            // A reassembled frame must not contain a further segment or fragment.
            FrameContent::Reassembled { .. } => return Err(DropReason::Malformed),
            FrameContent::Payload {
                sender_id,
                payload_kind,
                payload_body: body,
                is_late,
            } => {
                return Ok(Some(ReceivedItem::Payload(ReceivedPayload {
                    sender_id,
                    previous_hop: sender_id,
                    is_direct: true,
                    is_late,
                    payload_kind,
                    payload_bytes: body,
                })));
            }
            FrameContent::RelayedSegments {
                sender_id,
                route_header,
                segmented_frame,
            } => {
                return Ok(wrap_transit_frame(
                    sender_id,
                    route_header,
                    TransitContent::Segments(segmented_frame),
                ));
            }
            FrameContent::Relayed {
                sender_id,
                route_header,
                inner_frame,
            } => (sender_id, route_header, inner_frame),
        };
        if route_header.destination_id != self.link_context.local_profile.node_id() {
            let transit_content = TransitContent::InnerFrame(inner_frame);
            return Ok(wrap_transit_frame(
                previous_hop,
                route_header,
                transit_content,
            ));
        }
        match self.open_inner_frame(route_header.source_id, inner_frame)? {
            FrameContent::Payload {
                sender_id,
                payload_kind: PayloadKind::Bundle,
                payload_body: body,
                ..
            } => {
                *end_to_end_bundle =
                    Some(BundleReader::parse(sender_id, previous_hop, false, body)?);
                read_end_to_end_bundle_item(end_to_end_bundle)
            }
            FrameContent::Payload {
                sender_id,
                payload_kind,
                payload_body: body,
                ..
            } => Ok(build_relayed_payload_item(
                sender_id,
                previous_hop,
                payload_kind,
                body,
            )),
            _ => Ok(None),
        }
    }

    /// Decrypts `payload_reader_input`, or the frame that it completes.
    fn decrypt_input<'r>(
        &mut self,
        payload_reader_input: InboundFrameInput<'r>,
        frame_buffers: &'r mut FrameBuffers,
    ) -> Result<FrameContent<'r>, DropReason> {
        let (source_endpoint, frame, is_reassembled_late) = match payload_reader_input {
            InboundFrameInput::Datagram(source_endpoint, datagram) => {
                match self.open_datagram(source_endpoint, datagram)? {
                    OpenedDatagram::Frame(FrameContent::Reassembled { frame, is_late }) => {
                        (source_endpoint, frame, is_late)
                    }
                    opened_datagram => {
                        return Ok(
                            opened_datagram.into_content(&mut frame_buffers.radio_broadcast_packet)
                        );
                    }
                }
            }
            InboundFrameInput::Segments(source_endpoint, segmented_frame)
                if segmented_frame.is_relayed() =>
            {
                return self.open_relayed_segments(source_endpoint, segmented_frame, frame_buffers);
            }
            InboundFrameInput::Segments(source_endpoint, segmented_frame) => (
                source_endpoint,
                self.reassembler.reassemble_frame(&segmented_frame),
                false,
            ),
            InboundFrameInput::Resequenced(ResequencedFrame {
                neighbour_id: neighbour,
                bytes,
            }) => {
                let frame = frame_buffers.resequenced_frame.insert(bytes);
                // The neighbour may have been revoked while the frame was in the resequencer.
                let member = self.roster.get_active_member(neighbour);
                member.ok_or(DropReason::NotAMember)?;
                return inbound::parse_frame_content(neighbour, frame, false);
            }
        };
        let frame = frame_buffers.reassembled_frame.insert(frame);
        let decrypted_datagram = self.open_datagram(source_endpoint, frame)?;
        let mut frame_content =
            decrypted_datagram.into_content(&mut frame_buffers.radio_broadcast_packet);
        if let FrameContent::Payload { is_late, .. } = &mut frame_content {
            *is_late = is_reassembled_late;
        }
        Ok(frame_content)
    }

    /// Decrypts a data frame, or passes any other datagram to the component that handles its type.
    fn open_datagram<'r>(
        &mut self,
        source_endpoint: Endpoint,
        datagram: &'r mut [u8],
    ) -> Result<OpenedDatagram<'r>, DropReason> {
        let Self {
            peers,
            roster,
            link_context: cx,
            ..
        } = self;
        match parse_frame_type(datagram)? {
            FrameType::Link | FrameType::Relay => {
                let frame_len = datagram.len();
                return inbound::decrypt_link_frame(
                    peers,
                    source_endpoint,
                    datagram,
                    frame_len,
                    cx,
                )
                .map(OpenedDatagram::Frame);
            }
            FrameType::Segment => {
                return inbound::receive_frame_segment(self.reassembler, datagram, cx)
                    .map(OpenedDatagram::Frame);
            }
            _ if !cx.underlay_network.is_outside_tunnel(source_endpoint) => {
                return Err(DropReason::Misdelivered);
            }
            FrameType::Hello => inbound::handle_hello_frame(peers, source_endpoint, datagram, cx)?,
            FrameType::LinkBroadcast => {
                if let Some((sender_id, packet)) =
                    broadcast::decrypt_radio_broadcast(peers, datagram, cx)?
                {
                    return Ok(OpenedDatagram::Broadcast { sender_id, packet });
                }
            }
            FrameType::Beacon => self.beacon_discovery.handle_beacon(
                peers,
                source_endpoint,
                datagram,
                roster,
                self.mesh_key_recovery,
                cx,
            )?,
            FrameType::Recovery => self.mesh_key_recovery.handle_datagram(
                peers,
                source_endpoint,
                datagram,
                roster,
                cx,
            )?,
            FrameType::HandshakeInitiation => establishment::handle_initiation(
                peers,
                Some(source_endpoint),
                datagram,
                roster,
                cx,
            )?,
            FrameType::HandshakeResponse => {
                let responder_id = establishment::handle_handshake_response(
                    peers,
                    Some(source_endpoint),
                    datagram,
                    roster,
                    cx,
                )?;
                self.peer_dialler
                    .record_responder(source_endpoint, responder_id);
            }
            FrameType::Cookie => {
                let initiation_bytes = cx.handshaker.handle_cookie_challenge(datagram)?;
                let is_on_link = peers
                    .iter()
                    .any(|peer| peer.candidate_paths.is_on_link(source_endpoint));
                let reply_endpoint = cx.underlay_network.get_reply_path(Endpoint {
                    on_link: is_on_link,
                    ..source_endpoint
                });
                cx.link_output
                    .datagram_outbox
                    .push_datagram(reply_endpoint, &initiation_bytes);
            }
            FrameType::EndToEnd
            | FrameType::JoinRequest
            | FrameType::JoinResponse
            | FrameType::Pairing => return Err(DropReason::Malformed),
        }
        Ok(OpenedDatagram::Frame(FrameContent::Consumed))
    }

    /// Decrypts the route header of a segmented relay frame. The frame is reassembled only if this
    /// node is its destination.
    fn open_relayed_segments<'r>(
        &mut self,
        source_endpoint: Endpoint,
        segmented_frame: SegmentedFrame<'r>,
        frame_buffers: &'r mut FrameBuffers,
    ) -> Result<FrameContent<'r>, DropReason> {
        let relay_header_and_tag = &mut segmented_frame.relay_header_and_tag();
        let frame_len = segmented_frame.frame_len();
        let FrameContent::Relayed {
            sender_id,
            route_header,
            ..
        } = inbound::decrypt_link_frame(
            self.peers,
            source_endpoint,
            relay_header_and_tag,
            frame_len,
            &mut self.link_context,
        )?
        else {
            return Err(DropReason::Malformed);
        };
        if route_header.destination_id != self.link_context.local_profile.node_id() {
            return Ok(FrameContent::RelayedSegments {
                sender_id,
                route_header,
                segmented_frame,
            });
        }
        let frame = self.reassembler.reassemble_frame(&segmented_frame);
        Ok(FrameContent::Relayed {
            sender_id,
            route_header,
            inner_frame: &mut frame_buffers.reassembled_frame.insert(frame)[RELAY_OVERHEAD..],
        })
    }

    /// Decrypts the inner frame of a relay frame for this node. `source_id` is the source in the
    /// route header.
    fn open_inner_frame<'r>(
        &mut self,
        source_id: NodeId,
        inner_frame: &'r mut [u8],
    ) -> Result<FrameContent<'r>, DropReason> {
        let Self {
            peers,
            roster,
            link_context: cx,
            ..
        } = self;
        match parse_frame_type(inner_frame)? {
            FrameType::HandshakeInitiation => {
                establishment::handle_initiation(peers, None, inner_frame, roster, cx)?;
                Ok(FrameContent::Consumed)
            }
            FrameType::HandshakeResponse => {
                establishment::handle_handshake_response(peers, None, inner_frame, roster, cx)?;
                Ok(FrameContent::Consumed)
            }
            FrameType::Link => inbound::decrypt_salvaged_frame(peers, inner_frame, cx),
            FrameType::EndToEnd => {
                let result = inbound::decrypt_end_to_end_frame(peers, inner_frame, cx);
                // With `NoSession`, the sender uses keys that this node has lost, for example in a
                // restart.
                if matches!(result, Err(DropReason::NoSession))
                    && roster.get_active_member(source_id).is_some()
                    && source_id != cx.local_profile.node_id()
                {
                    establishment::initiate_handshake_if_due(
                        peers.get_or_insert(source_id),
                        &[],
                        cx,
                    );
                }
                result
            }
            _ => Err(DropReason::Malformed),
        }
    }
}

enum OpenedDatagram<'a> {
    Frame(FrameContent<'a>),
    /// A routing packet that was received by link broadcast.
    Broadcast {
        sender_id: NodeId,
        packet: Vec<u8>,
    },
}

impl<'a> OpenedDatagram<'a> {
    /// Converts a broadcast to a routing payload, which borrows `packet_buffer`.
    fn into_content(self, packet_buffer: &'a mut Option<Vec<u8>>) -> FrameContent<'a> {
        match self {
            Self::Frame(frame_content) => frame_content,
            Self::Broadcast { sender_id, packet } => FrameContent::Payload {
                sender_id,
                payload_kind: PayloadKind::Routing,
                payload_body: packet_buffer.insert(packet),
                is_late: false,
            },
        }
    }
}

/// The unread items of one bundle.
struct BundleReader {
    sender_id: NodeId,
    previous_hop: NodeId,
    is_out_of_order: bool,
    unread_items: std::vec::IntoIter<(Option<PayloadKind>, Vec<u8>)>,
    current_item_body: Vec<u8>,
}

impl BundleReader {
    fn parse(
        sender_id: NodeId,
        previous_hop: NodeId,
        is_late_frame: bool,
        bundle_bytes: &[u8],
    ) -> Result<Self, DropReason> {
        Ok(Self {
            sender_id,
            previous_hop,
            is_out_of_order: is_late_frame,
            unread_items: bundle::parse_bundle(bundle_bytes)?.into_iter(),
            current_item_body: Vec::new(),
        })
    }

    /// Moves the next bundle item's body to `current_item_body`. Returns the item's payload kind,
    /// or `None` at the end of the bundle.
    fn advance_item(&mut self) -> Result<Option<PayloadKind>, DropReason> {
        let Some((payload_kind, item_body)) = self.unread_items.next() else {
            return Ok(None);
        };
        self.current_item_body = item_body;
        payload_kind.map(Some).ok_or(DropReason::UnknownKind)
    }
}

fn has_unread_bundle_items(bundle_reader: &Option<BundleReader>) -> bool {
    bundle_reader
        .as_ref()
        .is_some_and(|bundle_reader| bundle_reader.unread_items.len() > 0)
}

fn read_link_bundle_item(
    bundle_reader: &mut Option<BundleReader>,
) -> Result<FrameContent<'_>, DropReason> {
    let Some(bundle_reader) = bundle_reader else {
        return Ok(FrameContent::Consumed);
    };
    Ok(match bundle_reader.advance_item()? {
        None => FrameContent::Consumed,
        Some(PayloadKind::Relayed) => FrameContent::Relayed {
            sender_id: bundle_reader.sender_id,
            route_header: RouteHeader::parse(&bundle_reader.current_item_body)?,
            inner_frame: &mut bundle_reader.current_item_body[RouteHeader::LEN..],
        },
        Some(payload_kind) => FrameContent::Payload {
            sender_id: bundle_reader.sender_id,
            payload_kind,
            payload_body: &mut bundle_reader.current_item_body,
            is_late: bundle_reader.is_out_of_order,
        },
    })
}

fn read_end_to_end_bundle_item(
    bundle_reader: &mut Option<BundleReader>,
) -> Result<Option<ReceivedItem<'_>>, DropReason> {
    let Some(bundle_reader) = bundle_reader else {
        return Ok(None);
    };
    let Some(payload_kind) = bundle_reader.advance_item()? else {
        return Ok(None);
    };
    Ok(build_relayed_payload_item(
        bundle_reader.sender_id,
        bundle_reader.previous_hop,
        payload_kind,
        &bundle_reader.current_item_body,
    ))
}

fn build_relayed_payload_item(
    sender_id: NodeId,
    previous_hop: NodeId,
    payload_kind: PayloadKind,
    payload_bytes: &[u8],
) -> Option<ReceivedItem<'_>> {
    Some(ReceivedItem::Payload(ReceivedPayload {
        sender_id,
        previous_hop,
        is_direct: false,
        is_late: false,
        payload_kind,
        payload_bytes,
    }))
}

fn wrap_transit_frame(
    previous_hop: NodeId,
    route_header: RouteHeader,
    transit_content: TransitContent<'_>,
) -> Option<ReceivedItem<'_>> {
    Some(ReceivedItem::Transit(TransitFrame {
        previous_hop,
        route_header,
        transit_content,
    }))
}
