//! Reads the link speed that a wired interface has negotiated, with the ethtool ioctl.

use std::os::fd::AsRawFd;

const ETHTOOL_GSET: u32 = 1;
/// The size of `struct ethtool_cmd` in 32-bit words. `SPEED_LOW_INDEX` and `SPEED_HIGH_WORD_INDEX` are
/// the indices of the struct's two 16-bit fields that hold the speed in Mbit/s.
const ETHTOOL_CMD_WORDS: usize = 11;
const SPEED_LOW_INDEX: usize = 6;
const SPEED_HIGH_WORD_INDEX: usize = 14;

/// Returns the link speed of the interface `interface_name` in bits per second, if its driver
/// reports one.
pub fn read_link_speed(interface_name: &str) -> Option<u64> {
    let socket = std::os::unix::net::UnixDatagram::unbound().ok()?;
    // SAFETY: `ifreq` is plain data, for which all zeros is a valid value.
    let mut ioctl_argument_struct: libc::ifreq = unsafe { std::mem::zeroed() };
    ioctl_argument_struct
        .ifr_name
        .iter_mut()
        .take(libc::IFNAMSIZ - 1)
        .zip(interface_name.bytes())
        .for_each(|(name_char, byte)| *name_char = byte as libc::c_char);

    let mut ethtool_command = [0u32; ETHTOOL_CMD_WORDS];
    ethtool_command[0] = ETHTOOL_GSET;
    ioctl_argument_struct.ifr_ifru.ifru_data = ethtool_command.as_mut_ptr().cast();
    // SAFETY: the request points at `ethtool_command`, which is as large as `ethtool_cmd` and
    // outlives the call.
    if unsafe {
        libc::ioctl(
            socket.as_raw_fd(),
            libc::SIOCETHTOOL as _,
            &raw mut ioctl_argument_struct,
        )
    } != 0
    {
        return None;
    }
    let bytes = ethtool_command.map(u32::to_ne_bytes);
    let read_u16 = |field_index: usize| {
        u64::from(u16::from_ne_bytes(
            bytes.as_flattened().as_chunks().0[field_index],
        ))
    };
    Some(read_u16(SPEED_HIGH_WORD_INDEX) << 16 | read_u16(SPEED_LOW_INDEX))
        .filter(|megabits_per_second| (1..u32::MAX.into()).contains(megabits_per_second))
        .map(|megabits_per_second| megabits_per_second * 1_000_000)
}
