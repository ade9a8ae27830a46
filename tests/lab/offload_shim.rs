//! Controls the preloaded library `tests/shims/offloads.rs`, which makes tests of the segmentation
//! offload code deterministic.

use std::path::PathBuf;

use super::host::{OFFLOAD_SHIM_LIBRARY_FILE, TestHost};

#[derive(Clone, Copy)]
pub enum ShimEffect {
    /// The daemon's clocks run 100 times slower, so traffic exceeds the rates at which the daemon
    /// starts to use offloads even on a slow or busy machine.
    SlowClock,
    /// Every write of a GSO packet to the TUN interface fails with `EINVAL`.
    RejectTunGso,
    /// Every segmented UDP send fails with `EIO`.
    RejectUdpGso,
}

/// A guard that keeps a `ShimEffect` active until the guard is dropped.
pub struct ShimEffectGuard {
    enabling_marker_paths: Vec<PathBuf>,
}

impl Drop for ShimEffectGuard {
    fn drop(&mut self) {
        for marker_path in &self.enabling_marker_paths {
            let _ = std::fs::remove_file(marker_path);
        }
    }
}

/// Preloads the shim into every process that later starts on `hosts`.
pub fn install_offload_shim(hosts: &[&TestHost]) {
    let library_path = hosts[0].get_file_path(OFFLOAD_SHIM_LIBRARY_FILE);
    let exit_status = std::process::Command::new("rustc")
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .args(["--edition=2024", "--crate-type=cdylib"])
        .args(["tests/shims/offloads.rs", "-o"])
        .arg(&library_path)
        .status();
    assert!(exit_status.unwrap().success(), "the shim must compile");
    for host in &hosts[1..] {
        std::fs::copy(&library_path, host.get_file_path(OFFLOAD_SHIM_LIBRARY_FILE)).unwrap();
    }
}

pub fn enable_shim_effect(shim_effect: ShimEffect, hosts: &[&TestHost]) -> ShimEffectGuard {
    let marker_file_name = match shim_effect {
        ShimEffect::SlowClock => "slow-clock",
        ShimEffect::RejectTunGso => "reject-tun-gso",
        ShimEffect::RejectUdpGso => "reject-udp-gso",
    };
    let create_marker_file = |host: &&TestHost| {
        assert!(host.get_file_path(OFFLOAD_SHIM_LIBRARY_FILE).exists());
        let marker_path = host.get_file_path(marker_file_name);
        std::fs::write(&marker_path, "").unwrap();
        marker_path
    };
    ShimEffectGuard {
        enabling_marker_paths: hosts.iter().map(create_marker_file).collect(),
    }
}
