//! Fragmentation and reassembly of an encrypted frame on a path with a small MTU. Each fragment is
//! encrypted again, so an unauthenticated sender cannot corrupt a reassembly.

use std::collections::VecDeque;

use crate::drop::DropReason;
use crate::wire::bytes::WireReader;
use crate::wire::frame::{FRAME_ENCRYPTION_OVERHEAD, MAX_DATAGRAM_LEN};

const FRAGMENT_HEADER_LEN: usize = 6;
const MAX_FRAGMENT_COUNT: u8 = 4;
/// The maximum number of frames in reassembly on one link. A frame that has lost a fragment stays
/// in the reassembly queue for one round trip.
const MAX_PARTIAL_FRAMES: usize = 64;

/// Splits `frame` into fragments that fit `max_datagram_len` once encrypted. Each has a header with
/// `frame_id`, the fragment index and the fragment count.
pub fn split_frame(
    frame_id: u32,
    frame: &[u8],
    max_datagram_len: usize,
) -> impl Iterator<Item = ([u8; FRAGMENT_HEADER_LEN], &[u8])> {
    let fragment_count = frame
        .len()
        .div_ceil(max_datagram_len - FRAME_ENCRYPTION_OVERHEAD - FRAGMENT_HEADER_LEN);
    let [id_byte_0, id_byte_1, id_byte_2, id_byte_3] = frame_id.to_be_bytes();
    let indexed_chunks = frame
        .chunks(frame.len().div_ceil(fragment_count))
        .enumerate();
    indexed_chunks.map(move |(fragment_index, fragment_bytes)| {
        (
            [
                id_byte_0,
                id_byte_1,
                id_byte_2,
                id_byte_3,
                fragment_index as u8,
                fragment_count as u8,
            ],
            fragment_bytes,
        )
    })
}

/// Whether `fragment` belongs to the frame with `frame_counter`. A frame's id is the low 32 bits of
/// its counter.
pub fn is_fragment_of_frame(fragment: &[u8], frame_counter: u64) -> bool {
    fragment.starts_with(&(frame_counter as u32).to_be_bytes())
}

#[derive(Default)]
pub struct FragmentReassembler {
    partial_frames: VecDeque<(u32, Vec<Option<Vec<u8>>>)>,
}

impl FragmentReassembler {
    /// Stores `fragment`. Returns the reassembled frame once all of its fragments have arrived.
    pub fn add_fragment(&mut self, fragment: &[u8]) -> Result<Option<Vec<u8>>, DropReason> {
        let mut wire_reader = WireReader::new(fragment);
        let frame_id = wire_reader.read_u32()?;
        let fragment_index = wire_reader.read_u8()?;
        let fragment_count = wire_reader.read_u8()?;
        if fragment_count > MAX_FRAGMENT_COUNT
            || wire_reader.remaining_bytes().len() > MAX_DATAGRAM_LEN
        {
            return Err(DropReason::TooBig);
        }
        let frame_index = self
            .partial_frames
            .iter()
            .position(|(partial_frame_id, _)| *partial_frame_id == frame_id)
            .unwrap_or_else(|| {
                self.partial_frames.truncate(MAX_PARTIAL_FRAMES - 1);
                self.partial_frames
                    .push_front((frame_id, vec![None; fragment_count.into()]));
                0
            });
        let fragments = &mut self.partial_frames[frame_index].1;
        *fragments
            .get_mut(usize::from(fragment_index))
            .ok_or(DropReason::Malformed)? = Some(wire_reader.remaining_bytes().to_vec());
        if fragments.iter().any(Option::is_none) {
            return Ok(None);
        }
        Ok(self
            .partial_frames
            .remove(frame_index)
            .map(|(_, fragments)| fragments.into_iter().flatten().flatten().collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn oldest_partial_frames_are_evicted() {
        let frame = [7; MAX_DATAGRAM_LEN];
        let build_frame_fragments = |frame_id| {
            split_frame(frame_id, &frame, 852)
                .map(|(fragment_header, bytes)| [&fragment_header, bytes].concat())
        };
        let mut reassembler = FragmentReassembler::default();
        for frame_id in 0..MAX_PARTIAL_FRAMES as u32 * 4 {
            let first_fragment = build_frame_fragments(frame_id).next().unwrap();
            assert_eq!(reassembler.add_fragment(&first_fragment), Ok(None));
        }
        assert_eq!(reassembler.partial_frames.len(), MAX_PARTIAL_FRAMES);
        let reassembled_frame = build_frame_fragments(u32::MAX)
            .find_map(|fragment| reassembler.add_fragment(&fragment).unwrap());
        assert_eq!(reassembled_frame.as_deref(), Some(&frame[..]));
    }

    #[test]
    fn fragments_fit_path_mtu_and_reassemble_out_of_order() {
        let frame: Vec<u8> = (0..MAX_DATAGRAM_LEN)
            .map(|byte_index| byte_index as u8)
            .collect();
        for max_datagram_len in [548, 852, 1444] {
            let fragments: Vec<_> = split_frame(9, &frame, max_datagram_len)
                .map(|(fragment_header, fragment_bytes)| {
                    [&fragment_header, fragment_bytes].concat()
                })
                .collect();
            assert!(
                fragments
                    .iter()
                    .all(|fragment| fragment.len() + FRAME_ENCRYPTION_OVERHEAD <= max_datagram_len)
            );
            let mut reassembler = FragmentReassembler::default();
            let reassembled_frames: Vec<_> = fragments
                .iter()
                .rev()
                .filter_map(|fragment| reassembler.add_fragment(fragment).unwrap())
                .collect();
            assert_eq!(reassembled_frames, std::slice::from_ref(&frame));
        }
    }
}
