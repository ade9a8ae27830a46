//! Hole punching for two members behind one Linux NAT.

use crate::lab::*;

#[test]
fn members_sharing_nat_get_direct_links_to_member_behind_other_nat() {
    let [bridge_host, hub, ana, ben, cleo, home_router, far_router] =
        &create_hosts(["net", "hub", "ana", "ben", "cleo", "home", "far"]);
    create_bridge(bridge_host);
    attach_to_bridge(hub, bridge_host, "198.51.100.1/24");
    place_behind_nat(ana, home_router, bridge_host, "198.51.100.2", "masquerade");
    let [router_address, _] = add_veth_link(home_router, ben);
    ben.run_shell(&format!("ip route add default via {router_address}"));
    place_behind_nat(cleo, far_router, bridge_host, "198.51.100.3", "masquerade");
    enrol_hosts(&[hub, ana, ben, cleo]);
    let address = cleo.get_mesh_ipv4();
    wait_until("both paths are direct", || {
        [ana, ben].map(|member_host| {
            member_host.can_ping(address)
                && member_host.get_peer_status(cleo)["direct"] == true
                && cleo.get_peer_status(member_host)["direct"] == true
        }) == [true; 2]
    });
    hub.run_hopvine("down");
    for member_host in [ana, ben] {
        traffic::run_transfer(member_host, cleo, address, 200_000);
    }
}
