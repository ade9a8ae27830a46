//! The Internet checksum (RFC 1071).

/// Returns the one's-complement sum of `bytes`, added to `initial_checksum_sum`.
pub fn compute_ones_complement_sum(bytes: &[u8], initial_checksum_sum: u16) -> u16 {
    let (word_chunks, tail_bytes) = bytes.as_chunks::<4>();
    let mut padded_tail = [0; 4];
    padded_tail[..tail_bytes.len()].copy_from_slice(tail_bytes);
    // The sum is independent of byte order, so it is computed in native order and converted once.
    let mut running_sum: u64 = word_chunks
        .iter()
        .map(|word_bytes| u64::from(u32::from_ne_bytes(*word_bytes)))
        .sum();
    running_sum +=
        u64::from(u32::from_ne_bytes(padded_tail)) + u64::from(initial_checksum_sum.to_be());
    while running_sum > 0xffff {
        running_sum = (running_sum & 0xffff) + (running_sum >> 16);
    }
    u16::from_be(running_sum as u16)
}

/// Returns the one's-complement sum of the pseudo-header for `transport_len` bytes of `protocol`,
/// with the addresses from `ip_header`.
pub fn sum_pseudo_header(ip_header: &[u8], protocol: u8, transport_len: usize) -> u16 {
    let pseudo_header_address_bytes = if ip_header[0] >> 4 == 4 {
        &ip_header[12..20]
    } else {
        &ip_header[8..40]
    };
    let [length_high_byte, length_low_byte] = (transport_len as u16).to_be_bytes();
    compute_ones_complement_sum(
        pseudo_header_address_bytes,
        compute_ones_complement_sum(&[0, protocol, length_high_byte, length_low_byte], 0),
    )
}

/// Replaces the partial sum at `transport_offset + checksum_offset` with the checksum of all bytes
/// from `transport_offset` onwards.
pub fn finalize_checksum(packet: &mut [u8], transport_offset: usize, checksum_offset: usize) {
    if transport_offset + checksum_offset + 2 <= packet.len() {
        // UDP reserves zero for "no checksum", so zero is written as 0xffff, which is equivalent in
        // one's-complement arithmetic.
        let checksum = Some(!compute_ones_complement_sum(&packet[transport_offset..], 0))
            .filter(|checksum| *checksum != 0)
            .unwrap_or(0xffff);
        write_u16_be(packet, transport_offset + checksum_offset, checksum);
    }
}

/// Sets the length field of the IP `ip_header` for a packet of `total_len` bytes, and for IPv4
/// updates the header checksum.
pub fn set_ip_length(ip_header: &mut [u8], total_len: usize) {
    if ip_header[0] >> 4 == 4 {
        write_u16_be(ip_header, 2, total_len as u16);
        write_u16_be(ip_header, 10, 0);
        let checksum =
            !compute_ones_complement_sum(&ip_header[..usize::from(ip_header[0] & 0x0f) * 4], 0);
        write_u16_be(ip_header, 10, checksum);
    } else {
        write_u16_be(ip_header, 4, (total_len - 40) as u16);
    }
}

pub fn write_u16_be(bytes: &mut [u8], byte_offset: usize, integer_value: u16) {
    bytes[byte_offset..byte_offset + 2].copy_from_slice(&integer_value.to_be_bytes());
}

pub fn read_u16_be(bytes: &[u8], byte_offset: usize) -> u16 {
    u16::from_be_bytes([bytes[byte_offset], bytes[byte_offset + 1]])
}
