//! Tests of `advertise_endpoints`: enrolling a public server from a laptop, and moving it.

use std::net::UdpSocket;

use crate::lab::*;

const HUB_HOSTNAME: &str = "hub.example.org";

fn set_hub_address(hosts: &[&TestHost], hub_address: &str) {
    for host in hosts {
        host.run_shell(&format!(
            "printf '127.0.0.1 localhost\\n{hub_address} {HUB_HOSTNAME}\\n' > /etc/hosts"
        ));
    }
}

fn wait_for_hub_name_in_invites(admin: &TestHost) {
    wait_until("a new invite has the hub's name", || {
        let encoded_token = admin
            .run_hopvine("invite")
            .trim()
            .trim_start_matches("hv1")
            .to_uppercase();
        let token_bytes = data_encoding::BASE32_NOPAD
            .decode(encoded_token.as_bytes())
            .unwrap();
        String::from_utf8_lossy(&token_bytes).contains(HUB_HOSTNAME)
    });
}

#[test]
fn members_and_invites_follow_hub_that_is_restored_at_another_address() {
    let [
        internet,
        hub,
        new_hub,
        ana,
        ben,
        cy,
        ana_router,
        ben_router,
        cy_router,
    ] = &create_hosts([
        "net", "hub", "newhub", "ana", "ben", "cy", "ana-nat", "ben-nat", "cy-nat",
    ]);
    create_bridge(internet);
    attach_to_bridge(hub, internet, "198.51.100.1/24");
    attach_to_bridge(new_hub, internet, "198.51.100.9/24");
    for (host, router, public_address) in [
        (ana, ana_router, "198.51.100.2"),
        (ben, ben_router, "198.51.100.3"),
        (cy, cy_router, "198.51.100.4"),
    ] {
        place_behind_nat(
            host,
            router,
            internet,
            public_address,
            "masquerade fully-random",
        );
    }
    set_hub_address(&[ana, ben], "198.51.100.1");

    // The root key stays on ana, which the server cannot dial.
    ana.run_hopvine("init home --name ana");
    ana.run_hopvine(&format!("set peers {HUB_HOSTNAME}"));
    hub.run_hopvine(&format!("set advertise_endpoints {HUB_HOSTNAME}"));
    hub.run_hopvine("set websocket_port 443");
    hub.run_hopvine(&format!(
        "join {} --name hub --timeout 1m",
        ana.run_hopvine("invite").trim()
    ));
    ana.wait_until_reachable(hub);
    wait_for_hub_name_in_invites(ana);
    ana.run_hopvine("set peers none");

    // The backup lacks a member, and the mesh key that a revocation has rotated.
    hub.run_shell("echo 'correct horse' | hopvine backup hub.age");
    let revoked_host = &TestHost::new("dee");
    attach_to_bridge(revoked_host, internet, "198.51.100.5/24");
    revoked_host.run_hopvine(&format!(
        "join {} --name dee",
        ana.run_hopvine("invite").trim()
    ));
    ana.wait_until_reachable(revoked_host);
    revoked_host.run_hopvine("down");
    ana.run_hopvine("revoke dee");
    let invite = ana.run_hopvine("invite --uses 2");
    ben.run_hopvine(&format!("join {} --name ben", invite.trim()));
    ben.wait_until_reachable(ana);
    hub.run_hopvine("down");
    hub.run_shell("ip link delete to-net");
    std::fs::copy(
        hub.get_file_path("hub.age"),
        new_hub.get_file_path("hub.age"),
    )
    .unwrap();
    // After a restart, ben has the name only from the roster.
    ben.run_hopvine("down && hopvine up");

    new_hub.run_shell("echo 'correct horse' | hopvine restore hub.age");
    set_hub_address(&[ana, ben, cy], "198.51.100.9");
    for host in [ana, ben] {
        wait_until(&format!("{} links to the restored hub", host.name), || {
            host.get_peer_status(hub)["endpoint"] == "198.51.100.9:26956"
                && host.can_ping(new_hub.get_mesh_ipv4())
        });
    }
    ben.wait_until_reachable(ana);
    assert_eq!(
        new_hub.run_hopvine_json("get advertise_endpoints"),
        serde_json::json!([format!("{HUB_HOSTNAME}:26956")])
    );
    assert_eq!(new_hub.run_hopvine_json("get websocket_port"), 443);
    // The invite predates the move, and UDP alone must suffice.
    cy.apply_nft_rules("table inet no_tcp { chain out { type filter hook output priority 0; tcp dport 443 drop; }; }");
    cy.run_hopvine(&format!("join {} --name cy", invite.trim()));
    cy.wait_until_reachable(ben);
}

#[test]
fn advertised_name_that_resolves_to_loopback_is_not_dialled() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    let [_, ben_address] = add_veth_link(ana, ben);
    enrol_hosts(&[ana, ben]);
    for (value_text, expected_error) in [
        ("wss://hub.example.org", "is a WebSocket URL"),
        ("127.0.0.1", "other machines cannot connect"),
        ("a.org,b.org,c.org,d.org", "more than 3 entries"),
    ] {
        ben.assert_command_fails(
            &format!("hopvine set advertise_endpoints {value_text}"),
            1,
            expected_error,
        );
    }
    ana.run_shell(&format!(
        "printf '127.0.0.1 local.example.org\\n{ben_address} {HUB_HOSTNAME}\\n' >> /etc/hosts"
    ));
    let [loopback_socket, remote_socket] = [ana, ben].map(|host| {
        let udp_socket = host
            .run_in_namespace(|| UdpSocket::bind("0.0.0.0:7000"))
            .unwrap();
        udp_socket.set_nonblocking(true).unwrap();
        udp_socket
    });
    ben.run_hopvine(&format!(
        "set advertise_endpoints local.example.org:7000,{HUB_HOSTNAME}:7000"
    ));
    wait_for_hub_name_in_invites(ana);
    ben.run_hopvine("down");
    ana.run_hopvine("restart");
    for _ in 0..3 {
        wait_until("ana dials the routable address", || {
            remote_socket.recv(&mut [0; 1]).is_ok()
        });
    }
    assert!(loopback_socket.recv(&mut [0; 1]).is_err());
}
