//! Tests of port mapping against mock routers that are slow or implement only one protocol.

use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::sync::mpsc;
use std::time::Duration;

use crate::hostile_networks::start_upnp_router;
use crate::lab::*;

const EXTERNAL_ADDRESS: &str = "11.0.0.2";

/// Connects `host` to `router_host` as its default gateway, and returns the gateway's address.
fn link_to_default_router(host: &TestHost, router_host: &TestHost) -> Ipv4Addr {
    let [gateway_address, _] = add_veth_link(router_host, host);
    host.run_shell(&format!("ip route add default via {gateway_address}"));
    gateway_address
}

fn wait_for_mapped_endpoint(host: &TestHost, endpoint: &str) {
    wait_until(&format!("{endpoint} is mapped"), || {
        let status_json = host.run_hopvine_json("status");
        status_json["self"]["endpoints"]
            .to_string()
            .contains(endpoint)
    });
}

#[test]
fn upnp_mapping_succeeds_when_search_response_is_delayed_by_full_mx() {
    let [host, router] = &create_hosts(["a", "router"]);
    let router_address = link_to_default_router(host, router);
    let ssdp_response_delay = Duration::from_secs(3);
    start_upnp_router(
        router,
        router_address,
        EXTERNAL_ADDRESS,
        ssdp_response_delay,
        |_| None,
    );
    host.run_hopvine("init home --name a");
    wait_for_mapped_endpoint(host, EXTERNAL_ADDRESS);
}

#[test]
fn upnp_requests_bypass_http_proxy() {
    let [host, router] = &create_hosts(["a", "router"]);
    let router_address = link_to_default_router(host, router);
    start_upnp_router(
        router,
        router_address,
        EXTERNAL_ADDRESS,
        Duration::ZERO,
        |_| None,
    );
    let proxy_listener = host.run_in_namespace(|| TcpListener::bind("127.0.0.1:3128").unwrap());
    proxy_listener.set_nonblocking(true).unwrap();
    host.run_shell(
        "unset no_proxy NO_PROXY; export http_proxy=http://127.0.0.1:3128 ALL_PROXY=http://127.0.0.1:3128; \
         hopvine init home --name a",
    );
    wait_for_mapped_endpoint(host, EXTERNAL_ADDRESS);
    host.run_hopvine("down");
    assert!(
        proxy_listener.accept().is_err(),
        "the proxy received a connection"
    );
}

#[test]
fn nat_pmp_maps_and_unmaps_port_when_router_ignores_pcp() {
    const EXTERNAL_PORT: u16 = 40_000;
    let [host, router] = &create_hosts(["a", "router"]);
    let router_address = link_to_default_router(host, router);
    let socket = router.run_in_namespace(|| UdpSocket::bind((router_address, 5351)).unwrap());
    let (lifetime_sender, requested_lifetimes) = mpsc::channel();
    std::thread::spawn(move || {
        let mut nat_pmp_request = [0; 1100];
        while let Ok((request_len, client_address)) = socket.recv_from(&mut nat_pmp_request) {
            // The request formats are those of RFC 6886, sections 3.2 and 3.3.
            let nat_pmp_response_body = match nat_pmp_request[..request_len] {
                [0, 0] => Vec::from(EXTERNAL_ADDRESS.parse::<Ipv4Addr>().unwrap().octets()),
                [0, 1, _, _, _, _, _, _, a, b, c, d] => {
                    let lifetime_seconds = u32::from_be_bytes([a, b, c, d]);
                    lifetime_sender.send(lifetime_seconds).ok();
                    let port = if lifetime_seconds == 0 {
                        0
                    } else {
                        EXTERNAL_PORT
                    };
                    [
                        &nat_pmp_request[4..6],
                        &port.to_be_bytes(),
                        &nat_pmp_request[8..12],
                    ]
                    .concat()
                }
                _ => continue,
            };
            let response_header = [0, 128 + nat_pmp_request[1], 0, 0, 0, 0, 0, 1];
            socket
                .send_to(
                    &[&response_header, &nat_pmp_response_body[..]].concat(),
                    client_address,
                )
                .ok();
        }
    });
    host.run_hopvine("init home --name a");
    wait_for_mapped_endpoint(host, &format!("{EXTERNAL_ADDRESS}:{EXTERNAL_PORT}"));
    host.run_hopvine("down");
    wait_until("the mapping is deleted", || {
        requested_lifetimes.try_iter().last() == Some(0)
    });
}
