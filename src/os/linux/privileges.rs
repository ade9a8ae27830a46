//! Checks for the capabilities that the daemon needs, and drops all others.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use caps::{CapSet, Capability, CapsHashSet};

use crate::api::error_report::ErrorReport;
use crate::api::remedy::Remedy;

pub fn check_privileges() -> anyhow::Result<()> {
    let has_net_admin =
        caps::has_cap(None, CapSet::Effective, Capability::CAP_NET_ADMIN).unwrap_or(false);
    anyhow::ensure!(
        has_net_admin,
        ErrorReport::new("making a network interface needs root")
            .with_remedy(Remedy::elevate_privileges())
            .with_remedy(Remedy::from_container_option("--cap-add NET_ADMIN"))
    );
    Ok(())
}

/// Drops all capabilities except `CAP_NET_ADMIN`, `CAP_NET_BIND_SERVICE` (so that `set` can open a
/// port such as 443), `CAP_BPF` (for the tcx filters), and `CAP_DAC_OVERRIDE` if one of
/// `directories` is under a directory of another user. Capabilities are per thread, so this must be
/// called before any other thread starts.
pub fn drop_privileges(directory_paths: &[&Path]) -> anyhow::Result<()> {
    let effective_uid = nix::unistd::geteuid().as_raw();
    let is_owned_by_other_user = |directory: &Path| {
        directory.metadata().is_ok_and(|directory_metadata| {
            directory_metadata.uid() != effective_uid && directory_metadata.uid() != 0
        })
    };
    let mut retained_capabilities = CapsHashSet::from([
        Capability::CAP_NET_ADMIN,
        Capability::CAP_NET_BIND_SERVICE,
        Capability::CAP_BPF,
    ]);
    retained_capabilities.extend(
        directory_paths
            .iter()
            .flat_map(|directory| directory.ancestors())
            .any(is_owned_by_other_user)
            .then_some(Capability::CAP_DAC_OVERRIDE),
    );
    if caps::has_cap(None, CapSet::Effective, Capability::CAP_SETPCAP)? {
        caps::runtime::thread_all_supported()
            .difference(&retained_capabilities)
            .try_for_each(|unneeded_capability| {
                caps::drop(None, CapSet::Bounding, *unneeded_capability)
            })?;
    }
    for capability_set in [CapSet::Effective, CapSet::Inheritable, CapSet::Permitted] {
        caps::set(
            None,
            capability_set,
            &(&caps::read(None, capability_set)? & &retained_capabilities),
        )?;
    }
    nix::sys::prctl::set_no_new_privs()?;
    // Disable core dumps, which would contain the private keys.
    Ok(nix::sys::resource::setrlimit(
        nix::sys::resource::Resource::RLIMIT_CORE,
        0,
        0,
    )?)
}
