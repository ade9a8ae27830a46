//! Applies a value that was computed from a datagram's first fragment to its other fragments, which
//! have no transport header.

use super::packet::IpPacketInfo;

/// The number of slots in a `PerDatagramValueCache`. Datagrams map to slots by hash. A host emits a
/// datagram's fragments consecutively, so a slot is rarely overwritten before the last fragment.
const CACHE_SLOT_COUNT: usize = 64;

pub struct PerDatagramValueCache<T> {
    cache_slots: [Option<(u64, T)>; CACHE_SLOT_COUNT],
}

impl<T: Copy> Default for PerDatagramValueCache<T> {
    fn default() -> Self {
        Self {
            cache_slots: [None; _],
        }
    }
}

impl<T: Copy> PerDatagramValueCache<T> {
    /// Stores `entry_value` if `packet_info` is a first fragment.
    pub fn store_for_first_fragment(&mut self, packet_info: &IpPacketInfo, entry_value: T) {
        if let Some(fragment) = packet_info
            .fragment_info
            .filter(|fragment_info| fragment_info.is_first_fragment)
        {
            let datagram_key_hash = packet_info.hash_with_addresses(fragment.identification.into());
            self.cache_slots[get_cache_slot_index(datagram_key_hash)] =
                Some((datagram_key_hash, entry_value));
        }
    }

    /// Returns the stored value if `packet_info` is a later fragment of a cached datagram.
    pub fn get_for_later_fragment(&self, packet_info: &IpPacketInfo) -> Option<T> {
        let fragment_info = packet_info
            .fragment_info
            .filter(|fragment_info| !fragment_info.is_first_fragment)?;
        let datagram_key_hash =
            packet_info.hash_with_addresses(fragment_info.identification.into());
        let (stored_key, value) = self.cache_slots[get_cache_slot_index(datagram_key_hash)]?;
        (stored_key == datagram_key_hash).then_some(value)
    }
}

fn get_cache_slot_index(datagram_key_hash: u64) -> usize {
    (datagram_key_hash >> 32) as usize % CACHE_SLOT_COUNT
}

/// Gives a flow's fragments the same key as its unfragmented packets. With different keys, a fair
/// queue would let a small datagram overtake a fragmented one.
#[derive(Default)]
pub struct FlowClassifier(PerDatagramValueCache<u64>);

impl FlowClassifier {
    pub fn get_flow_key(&mut self, packet_info: &IpPacketInfo, packet_bytes: &[u8]) -> u64 {
        let hashed_flow_key = self
            .0
            .get_for_later_fragment(packet_info)
            .unwrap_or_else(|| packet_info.compute_flow_hash(packet_bytes));
        self.0
            .store_for_first_fragment(packet_info, hashed_flow_key);
        hashed_flow_key
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ip::checksum::write_u16_be;

    fn build_packet(port: u16, ip_identification: u16, flags_and_offset: u16) -> Vec<u8> {
        let [source, destination] = [1, 2].map(|last_octet| ([10, 0, 0, last_octet], port).into());
        let mut packet_bytes =
            crate::ip::packet::build_udp_packet(source, destination, &[0; 8]).unwrap();
        write_u16_be(&mut packet_bytes, 4, ip_identification);
        write_u16_be(&mut packet_bytes, 6, flags_and_offset);
        packet_bytes
    }

    #[test]
    fn fragments_share_flow_key_with_unfragmented_packets() {
        let mut flow_classifier = FlowClassifier::default();
        let mut get_flow_key = |packet_bytes: Vec<u8>| {
            flow_classifier
                .get_flow_key(&IpPacketInfo::parse(&packet_bytes).unwrap(), &packet_bytes)
        };
        let classifier_flow_keys = [0, 1].map(|port| get_flow_key(build_packet(port, 0, 0)));
        assert_ne!(classifier_flow_keys[0], classifier_flow_keys[1]);
        for ip_identification in 0..4 * CACHE_SLOT_COUNT as u16 {
            let port = ip_identification % 2;
            // These header values mark the first, a middle and the last IP fragment.
            for flags_and_offset in [0x2000, 0x2002, 0x0004] {
                let hashed_flow_key =
                    get_flow_key(build_packet(port, ip_identification, flags_and_offset));
                assert_eq!(hashed_flow_key, classifier_flow_keys[usize::from(port)]);
            }
        }
    }
}
