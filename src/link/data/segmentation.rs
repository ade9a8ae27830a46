//! Splits one large frame into segments, one per datagram, and reassembles it.
//!
//! Unlike fragments, segments are not encrypted individually, so the cipher runs once for the whole
//! frame. One lost or forged segment invalidates the frame, so segmentation is used only for bulk
//! TCP that is not experiencing loss.

use super::outbox::DatagramOutbox;
use crate::drop::DropReason;
use crate::link::path::endpoint::Endpoint;
use crate::wire::frame::{
    AEAD_TAG_LEN, FrameType, MAX_DATAGRAM_LEN, RELAY_OVERHEAD, SealedFrameHeader, SegmentHeader,
};

/// Maximum number of frames under reassembly across all links. Each uses up to 64 KiB.
const MAX_PARTIAL_FRAMES: usize = 16;
const MAX_FREE_BUFFERS: usize = 2;

/// Sends the concatenation of `frame_prefix` and `frame_rest` as segments, in datagrams of at most
/// `mtu` bytes.
pub fn send_frame_segments(
    frame_prefix: &[u8],
    frame_rest: &[u8],
    destination_endpoint: Endpoint,
    mtu: usize,
    datagram_outbox: &mut DatagramOutbox,
) -> Result<(), DropReason> {
    let SealedFrameHeader {
        session_index,
        frame_counter,
        ..
    } = SealedFrameHeader::parse(frame_prefix)?;
    let total_len = frame_prefix.len() + frame_rest.len();
    let frame_len = u16::try_from(total_len).map_err(|_| DropReason::TooBig)?;
    let segment_count = count_segments(total_len, mtu) as u8;
    for segment_index in 0..segment_count {
        let segment_header = SegmentHeader {
            session_index,
            frame_id: frame_counter as u16,
            frame_len,
            segment_count,
            segment_index,
        };
        let byte_range = segment_header.byte_range().ok_or(DropReason::TooBig)?;
        let datagram_len = SegmentHeader::LEN + byte_range.len();
        let datagram_buffer = if segment_index == 0 {
            let datagram_group_byte_count =
                total_len + usize::from(segment_count) * SegmentHeader::LEN;
            datagram_outbox.begin_datagram_group(
                destination_endpoint,
                datagram_len,
                datagram_group_byte_count,
            )
        } else {
            datagram_outbox.begin_datagram(destination_endpoint, datagram_len)
        };
        datagram_buffer.extend_from_slice(&segment_header.to_bytes());
        datagram_buffer.extend_from_slice(
            &frame_prefix
                [byte_range.start.min(frame_prefix.len())..byte_range.end.min(frame_prefix.len())],
        );
        let to_remainder_offset =
            |frame_offset: usize| frame_offset.saturating_sub(frame_prefix.len());
        datagram_buffer.extend_from_slice(
            &frame_rest[to_remainder_offset(byte_range.start)..to_remainder_offset(byte_range.end)],
        );
    }
    Ok(())
}

fn count_segments(frame_len: usize, mtu: usize) -> usize {
    frame_len.div_ceil(mtu - SegmentHeader::LEN)
}

/// All segments of one frame, contiguous and in order, as a single socket read often returns them.
pub struct SegmentedFrame<'a> {
    datagram_bytes: &'a mut [u8],
    datagram_size: usize,
    first_header: SegmentHeader,
}

impl<'a> SegmentedFrame<'a> {
    /// Recognises a complete segmented frame in `datagram_bytes`, which holds datagrams of
    /// `datagram_size` bytes each, except the last. Returns `None` for any other arrangement of
    /// segments, or if a segment boundary splits the frame's header or authentication tag. The
    /// [`SegmentReassembler`] handles those cases.
    pub fn from_datagrams(datagram_bytes: &'a mut [u8], datagram_size: usize) -> Option<Self> {
        let first_datagram = datagram_bytes
            .get(..datagram_size)
            .filter(|datagram| datagram.starts_with(&[FrameType::Segment as u8]));
        let (first_header, first_payload) = SegmentHeader::parse(first_datagram?).ok()?;
        let segment_count = usize::from(first_header.segment_count);
        let frame_len = usize::from(first_header.frame_len);
        let last_segment_byte_range = SegmentHeader {
            segment_index: first_header.segment_count.checked_sub(1)?,
            ..first_header
        }
        .byte_range()?;
        let is_frame_complete = frame_len > MAX_DATAGRAM_LEN
            && first_header.byte_range()? == (0..first_payload.len())
            && first_payload.len() >= RELAY_OVERHEAD
            && last_segment_byte_range.len() >= AEAD_TAG_LEN
            && datagram_bytes.len() == frame_len + segment_count * SegmentHeader::LEN
            && SealedFrameHeader::parse(first_payload).is_ok_and(
                |SealedFrameHeader {
                     frame_type,
                     session_index,
                     ..
                 }| {
                    session_index == first_header.session_index
                        && matches!(frame_type, FrameType::Link | FrameType::Relay)
                },
            )
            && (0..first_header.segment_count)
                .zip(datagram_bytes.chunks(datagram_size))
                .all(|(segment_index, datagram)| {
                    datagram.starts_with(
                        &SegmentHeader {
                            segment_index,
                            ..first_header
                        }
                        .to_bytes(),
                    )
                });
        is_frame_complete.then_some(Self {
            datagram_bytes,
            datagram_size,
            first_header,
        })
    }

    pub fn is_relayed(&self) -> bool {
        self.datagram_bytes[SegmentHeader::LEN] == FrameType::Relay as u8
    }

    pub fn frame_len(&self) -> usize {
        self.first_header.frame_len.into()
    }

    /// Returns whether the frame is segmented exactly as [`send_frame_segments`] would segment it for
    /// `mtu`.
    pub fn is_segmented_for_mtu(&self, mtu: usize) -> bool {
        usize::from(self.first_header.segment_count) == count_segments(self.frame_len(), mtu)
    }

    /// Iterates over the segments without their headers.
    pub fn iter_payloads(&self) -> impl Iterator<Item = &[u8]> {
        self.datagram_bytes
            .chunks(self.datagram_size)
            .map(|datagram| &datagram[SegmentHeader::LEN..])
    }

    pub fn auth_tag(&self) -> &[u8; AEAD_TAG_LEN] {
        self.datagram_bytes
            .last_chunk()
            .expect("the last segment contains the authentication tag")
    }

    /// Returns the relay header followed by the inner frame's authentication tag. The relay cipher
    /// covers no other part of the frame.
    pub fn relay_header_and_tag(&self) -> [u8; RELAY_OVERHEAD + AEAD_TAG_LEN] {
        let mut bytes = [0; _];
        bytes[..RELAY_OVERHEAD]
            .copy_from_slice(&self.datagram_bytes[SegmentHeader::LEN..][..RELAY_OVERHEAD]);
        bytes[RELAY_OVERHEAD..].copy_from_slice(self.auth_tag());
        bytes
    }

    /// Replaces the relay header with `relay_header`, for the next link, and updates every segment
    /// header to match.
    pub fn rewrite_headers(&mut self, relay_header: &[u8; RELAY_OVERHEAD]) {
        let SealedFrameHeader {
            session_index,
            frame_counter,
            ..
        } = SealedFrameHeader::parse(relay_header)
            .expect("a locally sealed frame has a valid header");
        self.first_header = SegmentHeader {
            session_index,
            frame_id: frame_counter as u16,
            ..self.first_header
        };
        self.datagram_bytes[SegmentHeader::LEN..][..RELAY_OVERHEAD].copy_from_slice(relay_header);
        for (segment_index, datagram) in
            (0..).zip(self.datagram_bytes.chunks_mut(self.datagram_size))
        {
            datagram[..SegmentHeader::LEN].copy_from_slice(
                &SegmentHeader {
                    segment_index,
                    ..self.first_header
                }
                .to_bytes(),
            );
        }
    }
}

struct PartialFrame {
    /// The header of the frame's first segment. The other segments differ from it only in their
    /// index.
    first_header: SegmentHeader,
    missing_segment_bitmap: u128,
    frame_bytes: Vec<u8>,
}

#[derive(Default)]
pub struct SegmentReassembler {
    /// The frames under reassembly, oldest first.
    partial_frames: Vec<PartialFrame>,
    free_buffers: Vec<Vec<u8>>,
}

impl SegmentReassembler {
    /// Returns whether `segment_header` belongs to the most recently started frame.
    pub fn matches_latest_frame(&self, segment_header: SegmentHeader) -> bool {
        self.partial_frames
            .last()
            .is_some_and(|latest_partial_frame| {
                latest_partial_frame.first_header
                    == SegmentHeader {
                        segment_index: 0,
                        ..segment_header
                    }
            })
    }

    /// Stores a segment, and returns the reassembled frame once all of its segments have arrived.
    pub fn add_segment(
        &mut self,
        segment_header: SegmentHeader,
        segment_bytes: &[u8],
    ) -> Result<Option<Vec<u8>>, DropReason> {
        // Buffers are reused without being zeroed, so the segments must overwrite every byte.
        let byte_range = segment_header
            .byte_range()
            .filter(|byte_range| byte_range.len() == segment_bytes.len());
        let byte_range = byte_range.ok_or(DropReason::Malformed)?;
        let first_segment_header = SegmentHeader {
            segment_index: 0,
            ..segment_header
        };
        let partial_frame_index = self
            .partial_frames
            .iter()
            .rposition(|partial_frame| partial_frame.first_header == first_segment_header)
            .unwrap_or_else(|| {
                let evicted_buffer = (self.partial_frames.len() == MAX_PARTIAL_FRAMES)
                    .then(|| self.partial_frames.remove(0).frame_bytes);
                let mut frame_bytes = evicted_buffer
                    .or_else(|| self.free_buffers.pop())
                    .unwrap_or_default();
                frame_bytes.reserve_exact(usize::from(u16::MAX).saturating_sub(frame_bytes.len()));
                frame_bytes.resize(segment_header.frame_len.into(), 0);
                self.partial_frames.push(PartialFrame {
                    first_header: first_segment_header,
                    missing_segment_bitmap: (1 << segment_header.segment_count) - 1,
                    frame_bytes,
                });
                self.partial_frames.len() - 1
            });
        let partial_frame = &mut self.partial_frames[partial_frame_index];
        if partial_frame.missing_segment_bitmap >> segment_header.segment_index & 1 == 0 {
            return Err(DropReason::Replay);
        }
        partial_frame.missing_segment_bitmap &= !(1 << segment_header.segment_index);
        partial_frame.frame_bytes[byte_range].copy_from_slice(segment_bytes);
        Ok((partial_frame.missing_segment_bitmap == 0)
            .then(|| self.partial_frames.remove(partial_frame_index).frame_bytes))
    }

    /// Concatenates the payloads of `segmented_frame` into one frame.
    pub fn reassemble_frame(&mut self, segmented_frame: &SegmentedFrame<'_>) -> Vec<u8> {
        let mut frame = self
            .free_buffers
            .pop()
            .unwrap_or_else(|| Vec::with_capacity(u16::MAX.into()));
        frame.clear();
        for payload in segmented_frame.iter_payloads() {
            frame.extend_from_slice(payload);
        }
        frame
    }

    /// Returns a reassembled frame's buffer to the free list.
    pub fn recycle_buffer(&mut self, bytes: Vec<u8>) {
        if self.free_buffers.len() < MAX_FREE_BUFFERS && bytes.capacity() >= u16::MAX.into() {
            self.free_buffers.push(bytes);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn split_into_segments(frame: &[u8], mtu: usize) -> Vec<Vec<u8>> {
        let mut datagram_outbox = DatagramOutbox::default();
        let mut segment_datagrams = Vec::new();
        let destination_endpoint = std::net::SocketAddr::from(([192, 0, 2, 1], 1)).into();
        send_frame_segments(
            &frame[..47],
            &frame[47..],
            destination_endpoint,
            mtu,
            &mut datagram_outbox,
        )
        .unwrap();
        datagram_outbox.drain_batches(|datagram_batch| {
            segment_datagrams.extend(datagram_batch.datagrams().map(<[u8]>::to_vec))
        });
        segment_datagrams
    }

    fn build_frame(frame_counter: u64, frame_len: usize) -> Vec<u8> {
        let header_bytes = SealedFrameHeader {
            frame_type: FrameType::Relay,
            session_index: 7,
            frame_counter,
        }
        .to_bytes();
        header_bytes
            .into_iter()
            .chain((SealedFrameHeader::LEN..frame_len).map(|byte_offset| (byte_offset % 251) as u8))
            .collect()
    }

    fn add_segment_to_reassembler(
        reassembler: &mut SegmentReassembler,
        datagram: &[u8],
    ) -> Result<Option<Vec<u8>>, DropReason> {
        let (segment_header, bytes) = SegmentHeader::parse(datagram)?;
        reassembler.add_segment(segment_header, bytes)
    }

    #[test]
    fn frame_reassembles_from_reversed_segments_for_any_size_and_mtu() {
        let mut reassembler = SegmentReassembler::default();
        for (frame_len, mtu) in (1453..=65_535)
            .step_by(433)
            .zip([548, 852, 1452].into_iter().cycle())
        {
            let frame = build_frame(frame_len as u64, frame_len);
            let mut reassembled_frame = None;
            for segment_datagram in split_into_segments(&frame, mtu).iter().rev() {
                assert!(segment_datagram.len() <= mtu && reassembled_frame.is_none());
                reassembled_frame =
                    add_segment_to_reassembler(&mut reassembler, segment_datagram).unwrap();
            }
            assert_eq!(reassembled_frame.as_ref(), Some(&frame));
            reassembler.recycle_buffer(reassembled_frame.unwrap());
        }
    }

    #[test]
    fn contiguous_segments_reassemble_and_rewrite_like_individual_segments() {
        for (frame_len, mtu) in (1453..=65_535)
            .step_by(433)
            .zip([548, 852, 1452].into_iter().cycle())
        {
            let forwarded_frame = build_frame(2, frame_len);
            let frame = build_frame(1, frame_len);
            let segment_datagrams = split_into_segments(&frame, mtu);
            let mut bytes = segment_datagrams.concat();
            let mut segmented_frame =
                SegmentedFrame::from_datagrams(&mut bytes, segment_datagrams[0].len()).unwrap();
            assert_eq!(
                SegmentReassembler::default().reassemble_frame(&segmented_frame),
                frame
            );
            assert_eq!(
                segmented_frame.relay_header_and_tag()[..],
                [&frame[..47], &frame[frame_len - 16..]].concat()
            );
            for next_hop_mtu in [548, 852, 1452] {
                assert_eq!(
                    segmented_frame.is_segmented_for_mtu(next_hop_mtu),
                    split_into_segments(&frame, next_hop_mtu) == segment_datagrams
                );
            }
            segmented_frame.rewrite_headers(forwarded_frame.first_chunk().unwrap());
            assert_eq!(bytes, split_into_segments(&forwarded_frame, mtu).concat());
        }
    }

    #[test]
    fn missing_reordered_or_foreign_segments_do_not_form_segmented_frame() {
        let ([a, b, c], other_frame) = (
            &split_into_segments(&build_frame(1, 3000), 1452)[..],
            build_frame(2, 3000),
        ) else {
            panic!("expected three segments")
        };
        let other_frame_segment = &split_into_segments(&other_frame, 1452)[1];
        for segment_order in [
            &[a, b][..],
            &[a, c, b],
            &[b, a, c],
            &[a, b, c, c],
            &[a, other_frame_segment, c],
        ] {
            let mut bytes: Vec<u8> = segment_order.iter().copied().flatten().copied().collect();
            assert!(SegmentedFrame::from_datagrams(&mut bytes, a.len()).is_none());
        }
        let mut bytes = [&a[..], b, c].concat();
        let accepted_datagram_sizes = (0..4000).filter(|datagram_size| {
            SegmentedFrame::from_datagrams(&mut bytes, *datagram_size).is_some()
        });
        assert_eq!(accepted_datagram_sizes.collect::<Vec<_>>(), [a.len()]);
        bytes[SegmentHeader::LEN + 3] ^= 1;
        assert!(
            SegmentedFrame::from_datagrams(&mut bytes, a.len()).is_none(),
            "the segment headers and the frame header have different session indices"
        );
    }

    #[test]
    fn reassembler_rejects_short_and_duplicate_segments_and_bounds_partial_frames() {
        let mut reassembler = SegmentReassembler::default();
        let segment_datagrams = split_into_segments(&build_frame(1, 2000), 1452);
        assert_eq!(
            add_segment_to_reassembler(&mut reassembler, &segment_datagrams[0][..900]),
            Err(DropReason::Malformed)
        );
        assert_eq!(
            add_segment_to_reassembler(&mut reassembler, &segment_datagrams[0]),
            Ok(None)
        );
        assert_eq!(
            add_segment_to_reassembler(&mut reassembler, &segment_datagrams[0]),
            Err(DropReason::Replay)
        );
        (2..100).for_each(|frame_counter| {
            _ = add_segment_to_reassembler(
                &mut reassembler,
                &split_into_segments(&build_frame(frame_counter, 2000), 1452)[0],
            )
        });
        assert_eq!(
            (
                reassembler.partial_frames.len(),
                add_segment_to_reassembler(&mut reassembler, &segment_datagrams[1])
            ),
            (MAX_PARTIAL_FRAMES, Ok(None))
        );
    }
}
