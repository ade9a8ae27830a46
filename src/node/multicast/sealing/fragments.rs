//! Reassembles an encrypted multicast packet that was split into two fragments because its
//! signature made it too large for one frame.

use std::collections::VecDeque;
use std::net::IpAddr;

use crate::wire::NodeId;
use crate::wire::frame::GroupHeader;

/// The maximum number of buffered fragments whose other fragment is lost or being retransmitted.
/// The oldest fragment is evicted at the limit.
const MAX_PENDING_FRAGMENTS: usize = 128;

/// Identifies a fragment by origin, group, the counter of the packet's first fragment, and whether
/// it is the first fragment.
type SealedFragmentKey = (NodeId, IpAddr, u64, bool);

#[derive(Default)]
pub struct SealedPacketReassembler {
    pending_fragments: VecDeque<(SealedFragmentKey, Vec<u8>)>,
    free_buffer: Vec<u8>,
}

impl SealedPacketReassembler {
    /// Adds `fragment`. If the fragment completes its packet, writes the packet to
    /// `reassembled_packet` and returns `true`.
    pub fn insert_fragment(
        &mut self,
        group: IpAddr,
        group_header: GroupHeader,
        is_first_fragment: bool,
        fragment: &[u8],
        reassembled_packet: &mut Vec<u8>,
    ) -> bool {
        let first_counter = group_header
            .packet_counter
            .wrapping_sub((!is_first_fragment).into());
        let other_fragment_key = (
            group_header.originator_id,
            group,
            first_counter,
            !is_first_fragment,
        );
        let counterpart_fragment_index = self
            .pending_fragments
            .iter()
            .rposition(|(fragment_key, _)| *fragment_key == other_fragment_key);
        let Some((_, other_fragment)) = counterpart_fragment_index
            .and_then(|fragment_index| self.pending_fragments.remove(fragment_index))
        else {
            if self.pending_fragments.len() == MAX_PENDING_FRAGMENTS {
                self.pending_fragments.pop_front();
            }
            let mut buffer = std::mem::take(&mut self.free_buffer);
            fragment.clone_into(&mut buffer);
            self.pending_fragments.push_back((
                (
                    group_header.originator_id,
                    group,
                    first_counter,
                    is_first_fragment,
                ),
                buffer,
            ));
            return false;
        };
        let (first_fragment, second_fragment) = if is_first_fragment {
            (fragment, &*other_fragment)
        } else {
            (&*other_fragment, fragment)
        };
        first_fragment.clone_into(reassembled_packet);
        reassembled_packet.extend_from_slice(second_fragment);
        self.free_buffer = other_fragment;
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::frame::{GroupForwardingMode, HOP_LIMIT};

    #[test]
    fn packet_is_reassembled_after_many_lost_second_fragments() {
        let mut reassembler = SealedPacketReassembler::default();
        let mut reassembled_packet = Vec::new();
        let mut insert_fragment = |packet_counter: u64, fragment: &[u8]| {
            let group_header = GroupHeader {
                originator_id: NodeId(1),
                packet_counter,
                hop_limit: HOP_LIMIT,
                forwarding_mode: GroupForwardingMode::Tree,
                is_retransmitted: false,
            };
            let is_first_fragment = packet_counter.is_multiple_of(2);
            reassembler.insert_fragment(
                [239, 1, 1, 1].into(),
                group_header,
                is_first_fragment,
                fragment,
                &mut reassembled_packet,
            )
        };
        let last_index = 4 * MAX_PENDING_FRAGMENTS as u64;
        assert!((0..=last_index).all(|packet_index| !insert_fragment(2 * packet_index, b"first ")));
        assert!(insert_fragment(2 * last_index + 1, b"second"));
        assert_eq!(reassembled_packet, b"first second");
        assert!(reassembler.pending_fragments.len() < MAX_PENDING_FRAGMENTS);
    }
}
