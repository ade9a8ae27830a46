//! Tests the coexistence of Hopvine's tc filters with other programs' qdiscs.

use crate::lab::*;

fn has_clsact_qdisc(host: &TestHost, interface_name: &str) -> bool {
    host.run_shell(&format!("tc qdisc show dev {interface_name}"))
        .contains("clsact")
}

fn has_ingress_bpf_filter(host: &TestHost, interface_name: &str) -> bool {
    host.run_shell(&format!("tc filter show dev {interface_name} ingress"))
        .contains("bpf")
}

fn count_tcx_pins(host: &TestHost) -> usize {
    host.run_shell("ls /sys/fs/bpf/hopvine").lines().count()
}

#[test]
fn traffic_shaper_can_add_ingress_qdisc_while_node_is_up() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    enrol_hosts(&[ana, ben]);
    // SQM and wondershaper redirect all incoming packets to an IFB interface in this way.
    ana.run_shell(
        "ip link add ifb4ben up type ifb && tc qdisc add dev to-ben handle ffff: ingress \
         && tc filter add dev to-ben parent ffff: protocol all u32 match u32 0 0 \
            action mirred egress redirect dev ifb4ben",
    );
    ana.run_hopvine("restart");
    ana.wait_until_reachable(ben);
    assert!(ana.can_ping(ben.get_mesh_ipv4()));
    ana.kill_daemon();
    ana.run_hopvine("down");
    assert_eq!(count_tcx_pins(ana), 0);
    let remaining_tc_filters = ana.run_shell("tc filter show dev to-ben ingress");
    assert!(
        remaining_tc_filters.contains("ifb4ben"),
        "{remaining_tc_filters}"
    );
}

#[test]
fn down_detaches_tcx_filters_whose_pins_are_hidden() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    let [ana_lan_address, _] = add_veth_link(ana, ben);
    ana.run_hopvine("init home --name ana");
    let mesh_address = ana.get_mesh_ipv4();
    ben.run_shell(&format!(
        "ip route add {mesh_address} via {ana_lan_address}"
    ));
    ana.kill_daemon();
    // `ip netns exec` hides the BPF file system in the same way.
    ana.disable_tcx();
    ana.run_hopvine("down");
    // The anti-spoof filter would drop packets from the LAN to this address.
    ana.run_shell(&format!("ip address add {mesh_address} dev lo"));
    wait_until("the address responds", || ben.can_ping(mesh_address));
}

#[test]
fn tcx_filters_replace_qdisc_filters_and_follow_interfaces() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    ana.disable_tcx();
    ana.run_hopvine("init home --name ana");
    assert!(has_ingress_bpf_filter(ana, "to-ben"));
    ana.run_shell("umount /sys/fs/bpf && hopvine restart");
    assert!(!has_clsact_qdisc(ana, "to-ben"));
    let initial_pin_count = count_tcx_pins(ana);
    for (command, added_pin_count) in [("add one type veth peer two", 4), ("del one", 0)] {
        ana.run_shell(&format!("ip link {command}"));
        wait_until("each interface has two pins", || {
            count_tcx_pins(ana) == initial_pin_count + added_pin_count
        });
    }
}

#[test]
fn down_deletes_only_qdiscs_created_by_node() {
    let [ana, ben, cleo] = &create_hosts(["ana", "ben", "cleo"]);
    connect_in_chain(&[ben, ana, cleo]);
    ana.disable_tcx();
    ana.run_shell("tc qdisc add dev to-ben clsact");
    ana.run_hopvine("init home --name ana");
    ana.run_hopvine("--dir second set listen_port 26957");
    ana.run_hopvine("--dir second init work --name ana");
    assert!(has_ingress_bpf_filter(ana, "to-ben") && has_ingress_bpf_filter(ana, "to-cleo"));
    ana.kill_daemon();
    ana.run_hopvine("down");
    assert!(has_ingress_bpf_filter(ana, "to-cleo"));
    ana.run_hopvine("--dir second down");
    assert!(has_clsact_qdisc(ana, "to-ben") && !has_ingress_bpf_filter(ana, "to-ben"));
    assert!(!has_clsact_qdisc(ana, "to-cleo"));
}

#[test]
fn tc_filter_is_restored_after_clsact_is_replaced_with_ingress_qdisc() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    ana.disable_tcx();
    enrol_hosts(&[ana, ben]);
    ana.run_shell(
        "printf 'qdisc del dev to-ben clsact\\nqdisc add dev to-ben ingress\\n' | tc -batch -",
    );
    ana.run_hopvine("reload");
    assert!(has_ingress_bpf_filter(ana, "to-ben"));
    ana.wait_until_reachable(ben);
    ana.run_hopvine("down");
    assert!(
        ana.run_shell("tc qdisc show dev to-ben")
            .contains("ingress")
            && !has_ingress_bpf_filter(ana, "to-ben")
    );
}

#[test]
fn down_reports_unremovable_tc_filter() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    ana.disable_tcx();
    ana.run_hopvine("init home --name ana");
    let tc_filter_listing = ana.run_shell("tc filter show dev to-ben ingress");
    let mut listing_words = tc_filter_listing
        .split_whitespace()
        .skip_while(|word| *word != "pref");
    let filter_priority = listing_words.nth(1).unwrap();
    ana.kill_daemon();
    // The kernel refuses a request that names a device whose filter block is shared.
    ana.run_shell(&format!(
        "tc qdisc del dev to-ben clsact && tc qdisc add dev to-ben ingress_block 1 clsact \
         && tc filter add block 1 pref {filter_priority} protocol all bpf da bytecode '1,6 0 0 0'"
    ));
    ana.assert_command_fails(
        "hopvine down",
        1,
        "cannot remove the tc filter on \"to-ben\"",
    );
    assert!(!ana.command_succeeds("ip link show hopvine0"));
}
