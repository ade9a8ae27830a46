//! Tests the static ARM64 binary under `qemu-user`. The emulator does not forward netlink requests
//! for policy rules, so the node runs with no interface.

use crate::lab::*;

#[test]
fn arm_binary_joins_relays_and_carries_traffic() {
    let [a, arm, b] = &create_hosts(["a", "arm", "b"]);
    connect_in_chain(&[a, arm, b]);
    let qemu_user_mode_command = format!("qemu-aarch64 {}", crate::get_binary_path("HOPVINE_ARM"));
    a.run_hopvine("init home --name a");
    arm.run_shell(&format!(
        "{qemu_user_mode_command} join {} --name arm --no-up --no-root",
        a.run_hopvine("invite").trim()
    ));
    // The daemon is started with `run`, because without `binfmt_misc` the ARM binary cannot start a
    // copy of itself.
    let _daemon = arm.spawn_background(&format!("{qemu_user_mode_command} run"));
    wait_until("the ARM daemon responds", || {
        arm.command_succeeds(&format!("{qemu_user_mode_command} status"))
    });
    b.run_hopvine(&format!("join {} --name b", a.run_hopvine("invite").trim()));
    traffic::run_transfer(a, b, b.get_mesh_ipv4(), 5_000_000);
    let run_hopvine =
        &|arguments: &str| arm.run_shell(&format!("{qemu_user_mode_command} {arguments}"));
    userspace_checks::check_outbound_access(arm, run_hopvine, b);
    userspace_checks::check_exposed_ports(arm, run_hopvine, a);
}
