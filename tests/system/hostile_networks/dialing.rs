//! Tests of where a node sends WebSocket requests, and of how it reports and recovers from dial
//! failures.

use crate::lab::topologies::InternetFixture;
use crate::lab::traffic::BackgroundTransfer;
use crate::lab::web::StubHttpServer;
use crate::lab::*;

fn block_udp(host: &TestHost) {
    host.apply_nft_rules("table inet no_udp { chain out { type filter hook output priority 0; udp dport { 26955, 26956 } drop; }; }");
}

#[track_caller]
fn wait_for_status_text(host: &TestHost, expected_text: &str) {
    wait_until(&format!("status shows {expected_text:?}"), || {
        host.run_hopvine("status --json").contains(expected_text)
    });
}

#[track_caller]
fn wait_for_websocket(host: &TestHost, hub_host: &TestHost) {
    // An idle link would notice a failed path only at its next keep-alive.
    let hub_mesh_ipv4 = hub_host.get_mesh_ipv4();
    wait_until("the link uses a WebSocket", || {
        host.can_ping(hub_mesh_ipv4) && host.get_peer_status(hub_host)["transport"] == "websocket"
    });
}

fn wait_for_url_in_invite(host: &TestHost, url: &str) {
    let url_bytes = url.as_bytes();
    wait_until("the URL is in the node's invites", || {
        let invite_text = host
            .run_hopvine("invite")
            .trim()
            .trim_start_matches("hv1")
            .to_uppercase();
        let invite_token_bytes = data_encoding::BASE32_NOPAD
            .decode(invite_text.as_bytes())
            .unwrap();
        invite_token_bytes
            .windows(url.len())
            .any(|byte_window| byte_window == url_bytes)
    });
}

/// Makes `websocket_url_publisher` publish `url` and then stop. Returns once `dialling_host` has
/// dialled that URL and failed.
fn publish_url_and_stop(websocket_url_publisher: &TestHost, dialling_host: &TestHost, url: &str) {
    websocket_url_publisher.run_hopvine(&format!(
        "up && hopvine set websocket_port 8080 && hopvine set websocket_url {url}"
    ));
    wait_for_url_in_invite(dialling_host, url);
    websocket_url_publisher.run_hopvine("down");
    wait_for_status_text(dialling_host, &format!("cannot reach {url}"));
}

#[test]
fn published_url_cannot_target_lan_of_other_member() {
    let [dialling_host, publishing_host, printer_host, joiner] =
        &create_hosts(["victim", "member", "printer", "joiner"]);
    add_veth_link(dialling_host, publishing_host);
    let [_, printer_ip] = add_veth_link(dialling_host, printer_host);
    dialling_host.run_shell("ip address add 203.0.113.2/24 dev to-printer");
    printer_host.run_shell("ip address add 203.0.113.1/24 dev to-victim");
    dialling_host.run_shell(&format!(
        "echo {printer_ip} printer.example.org >> /etc/hosts"
    ));
    let web_server = StubHttpServer::start(printer_host, "0.0.0.0:80", "200 OK");
    enrol_hosts(&[dialling_host, publishing_host]);
    for url_host in [
        &printer_ip.to_string(),
        "203.0.113.1",
        "printer.example.org",
    ] {
        publish_url_and_stop(
            publishing_host,
            dialling_host,
            &format!("ws://{url_host}:80/reboot"),
        );
    }

    // The inviter forwards the published URL in the invite, which must not make the joiner trust
    // that URL.
    let [_, second_printer_ip] = add_veth_link(joiner, printer_host);
    joiner.run_shell(&format!(
        "echo {second_printer_ip} printer.example.org >> /etc/hosts"
    ));
    let invite_text = dialling_host.run_hopvine("invite");
    let join_command = format!(
        "hopvine join {} --name joiner --timeout 5s",
        invite_text.trim()
    );
    let join_output = joiner.capture_output(&join_command);
    assert_eq!(web_server.request_heads(), [""; 0]);
    assert!(String::from_utf8_lossy(&join_output.stderr).contains("private address"));

    // The node's own config may name any host.
    dialling_host.run_hopvine("set peers ws://printer.example.org:80/reboot");
    wait_until("the request is sent", || {
        !web_server.request_heads().is_empty()
    });
}

#[test]
fn published_hostname_is_never_sent_to_proxy() {
    let [dialling_host, publishing_host] = &create_hosts(["victim", "member"]);
    add_veth_link(dialling_host, publishing_host);
    let stub_proxy = StubHttpServer::start(dialling_host, "127.0.0.1:3128", "403 Forbidden");
    dialling_host.run_shell(
        "printf '10.1.1.1 private.example.org\\n198.51.100.9 public.example.org\\n' >> /etc/hosts",
    );
    enrol_hosts(&[dialling_host, publishing_host]);
    dialling_host.run_hopvine("set proxy 127.0.0.1:3128");
    for url_host in [
        "10.1.1.1",
        "private.example.org",
        "intranet",
        "public.example.org",
    ] {
        publish_url_and_stop(
            publishing_host,
            dialling_host,
            &format!("ws://{url_host}:80/reboot"),
        );
    }
    let request_heads = stub_proxy.request_heads();
    assert!(
        !request_heads.is_empty()
            && request_heads
                .iter()
                .all(|head| head.starts_with("CONNECT 198.51.100.9:80 ")),
        "{request_heads:?}"
    );
}

#[test]
fn private_hub_address_is_dialled_if_verified_or_in_invite() {
    let [hub, early_joiner, late_joiner] = &create_hosts(["hub", "early", "late"]);
    let [hub_ip, _] = add_veth_link(hub, early_joiner);
    hub.run_hopvine("init home --name hub");
    early_joiner.run_hopvine(&format!(
        "join {} --name early",
        hub.run_hopvine("invite --admin").trim()
    ));
    early_joiner.run_shell(&format!("echo {hub_ip} hub.example.org >> /etc/hosts"));
    hub.run_hopvine(
        "set websocket_port 8080 && hopvine set websocket_url ws://hub.example.org:8080/vpn",
    );
    wait_for_url_in_invite(early_joiner, "ws://hub.example.org:8080/vpn");
    block_udp(early_joiner);
    wait_for_websocket(early_joiner, hub);
    early_joiner.run_hopvine("down && hopvine up");
    wait_for_websocket(early_joiner, hub);

    // The late joiner reaches the hub by UDP at one address, while the hub's WebSocket URL resolves
    // to another address.
    add_veth_link(hub, late_joiner);
    late_joiner.run_shell(&format!(
        "ip route add {hub_ip} dev to-hub && echo {hub_ip} hub.example.org >> /etc/hosts"
    ));
    late_joiner.apply_nft_rules(&format!("table ip one_path {{ chain out {{ type filter hook output priority 0; ip daddr {hub_ip} meta l4proto udp drop; }}; }}"));
    late_joiner.run_hopvine(&format!(
        "join {} --name late",
        hub.run_hopvine("invite").trim()
    ));
    late_joiner.wait_until_reachable(hub);
    late_joiner.run_hopvine("down");
    block_udp(late_joiner);
    late_joiner.run_hopvine("up");
    wait_for_websocket(late_joiner, hub);
}

#[test]
fn every_resolved_address_is_tried() {
    let [hub, laptop] = &create_hosts(["hub", "laptop"]);
    let [hub_ip, _] = add_veth_link(hub, laptop);
    hub.run_hopvine("init home --name hub && hopvine set websocket_port 8080");
    block_udp(laptop);
    // Six IPv6 addresses drop every packet, and the resolver sorts them first.
    laptop.run_shell("ip address add 2001:db8::100/64 dev to-hub nodad && echo multi on > host.conf && mount --bind host.conf /etc/host.conf");
    laptop.apply_nft_rules(
        "table ip6 silent { chain in { type filter hook input priority 0; drop; }; }",
    );
    laptop.run_shell(&format!(
        "for n in 1 2 3 4 5 6; do echo 2001:db8::$n hub.example.org; done >> /etc/hosts; echo {hub_ip} hub.example.org >> /etc/hosts"
    ));
    // With this setting, the invite gives the hub's WebSocket port only together with the hostname.
    hub.run_hopvine("set websocket_url ws://hub.example.org:8080");
    let invite_text = hub.run_hopvine("invite");
    laptop.run_hopvine(&format!("join {} --name laptop", invite_text.trim()));
    wait_for_websocket(laptop, hub);
}

#[test]
fn no_proxy_setting_bypasses_proxy() {
    let [hub, laptop] = &create_hosts(["hub", "laptop"]);
    let [hub_ip, _] = add_veth_link(hub, laptop);
    hub.run_hopvine("init home --name hub && hopvine set websocket_port 8080");
    block_udp(laptop);
    let stub_proxy = StubHttpServer::start(laptop, "127.0.0.1:3128", "403 Forbidden");
    laptop.run_shell(&format!(
        "HTTPS_PROXY=127.0.0.1:3128 NO_PROXY=example.org,{hub_ip}/24 hopvine join {} --name laptop",
        hub.run_hopvine("invite").trim()
    ));
    wait_for_websocket(laptop, hub);
    assert_eq!(stub_proxy.request_heads(), [""; 0]);
}

#[test]
fn http_errors_are_reported_with_cause() {
    let [laptop, server] = &create_hosts(["laptop", "server"]);
    let [_, server_ip] = add_veth_link(laptop, server);
    let stub_server = StubHttpServer::start(server, "0.0.0.0:80", "404 Not Found");
    laptop.run_hopvine(&format!(
        "init home --name laptop && hopvine set peers ws://{server_ip}/vpn"
    ));
    let mut attempt_count = 0;
    let mut assert_error_reported = |http_response: &str, expected_text: &str| {
        stub_server.set_response(http_response);
        // A new URL is dialled immediately, with no back-off.
        attempt_count += 1;
        laptop.run_hopvine(&format!("set peers ws://{server_ip}/vpn{attempt_count}"));
        wait_for_status_text(laptop, expected_text);
    };
    assert_error_reported("404 Not Found", "Check the URL's path");
    assert_error_reported("502 Bad Gateway", "cannot reach the hub behind it");
    assert_error_reported("302 Found", "login in a browser");
    laptop.run_hopvine(&format!("set proxy http://ana:secret@{server_ip}:80"));
    assert_error_reported(
        "407 No\r\nProxy-Authenticate: NTLM",
        "requires NTLM authentication",
    );
    assert_error_reported(
        "407 No\r\nProxy-Authenticate: Negotiate, Basic realm=\"a, b\"",
        "refuses the name or the password",
    );
    assert_error_reported("502 Bad Gateway", "it could not connect to");
    let request_heads = stub_server.request_heads();
    let has_user_agent =
        |request_head: &String| request_head.to_lowercase().contains("user-agent: hopvine/");
    assert!(
        request_heads.iter().all(has_user_agent),
        "{request_heads:?}"
    );
}

#[test]
fn connection_dropped_by_middlebox_is_replaced_before_tcp_timeout() {
    let laptop_host = &TestHost::new("laptop");
    let InternetFixture {
        exit_node: hub,
        router,
        ..
    } = &InternetFixture::with_host(laptop_host);
    laptop_host.run_shell("ip -6 route del default");
    block_udp(laptop_host);
    hub.run_hopvine("init home --name exit && hopvine set websocket_port 443");
    laptop_host.run_hopvine(&format!(
        "join {} --name laptop",
        hub.run_hopvine("invite").trim()
    ));
    wait_for_websocket(laptop_host, hub);
    let background_transfer =
        BackgroundTransfer::start_continuous(hub, laptop_host, laptop_host.get_mesh_ipv4());
    background_transfer.wait_for_progress();
    let list_source_ports_command =
        "ss -Htn state established dst 198.51.100.1:443 | awk '{ sub(/.*:/, \"\", $3); print $3 }'";
    let port = laptop_host
        .run_shell(list_source_ports_command)
        .trim()
        .to_owned();
    router.apply_nft_rules(&format!(
        "table ip forget {{ chain through {{ type filter hook forward priority 0; tcp sport {port} drop; tcp dport {port} drop; }}; }}"
    ));
    // The SYN of the replacement connection is dropped, so that the old and new sockets can be
    // observed together. A node that waited for the kernel's TCP timeout would never have both
    // sockets.
    router.apply_nft_rules("table ip hold { chain through { type filter hook forward priority 0; tcp flags syn drop; }; }");
    wait_until("a second connection is started beside the first", || {
        let socket_listing = laptop_host.run_shell("ss -Htn dst 198.51.100.1:443");
        assert!(
            socket_listing.contains(&format!(":{port} ")),
            "the first connection timed out"
        );
        socket_listing.contains("SYN-SENT")
    });
    router.apply_nft_rules("delete table ip hold");
    background_transfer.wait_for_progress();
    background_transfer.stop_and_verify();
}
