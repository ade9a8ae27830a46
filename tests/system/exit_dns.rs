//! Tests of DNS through an exit node, compared with the same commands run on the exit node itself.

use std::net::{Ipv4Addr, SocketAddrV6};
use std::time::Duration;

use crate::lab::dns_server::{DnsServerBehavior, MockDnsServer};
use crate::lab::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::userspace_checks::{
    accept_connection, assert_bidirectional_transfer, connect_via_socks, listen_tcp,
};
use crate::lab::*;

const DNS_RECORD_TYPE_NAMES: &str = "A NS CNAME SOA PTR HINFO MX TXT AAAA SRV NAPTR DNAME DS SSHFP RRSIG NSEC \
    DNSKEY TLSA SMIMEA OPENPGPKEY SVCB HTTPS URI CAA TYPE1000 TYPE65280";

/// Adds 198.51.100.`address_host_number` to the web host, and serves DNS there.
fn start_upstream_dns_server(
    internet_fixture: &InternetFixture,
    address_host_number: u8,
    server_behavior: DnsServerBehavior,
) {
    let address = Ipv4Addr::new(198, 51, 100, address_host_number);
    let add_address_command = format!("ip address replace {address}/24 dev to-net");
    internet_fixture.web_server.run_shell(&add_address_command);
    MockDnsServer::start_on_host(&internet_fixture.web_server, (address, 53), server_behavior);
}

fn write_resolv_conf(host: &TestHost, resolv_conf_text: &str) {
    std::fs::write(host.get_file_path("resolv.conf"), resolv_conf_text).unwrap();
}

/// Builds a network in which `client_host` uses the exit node, whose upstream DNS server is at
/// [`WEB_SERVER_ADDRESS`].
fn create_exit_node_network(client_host: &TestHost) -> InternetFixture {
    let internet_fixture = InternetFixture::with_host(client_host);
    start_upstream_dns_server(
        &internet_fixture,
        WEB_SERVER_ADDRESS.octets()[3],
        DnsServerBehavior::respond_with_host_number(1),
    );
    write_resolv_conf(
        &internet_fixture.exit_node,
        &format!("nameserver {WEB_SERVER_ADDRESS}\n"),
    );
    write_resolv_conf(client_host, "nameserver 192.168.0.1\n");
    internet_fixture.enrol_with_exit_node(client_host);
    client_host.run_hopvine("set exit_node exit");
    wait_until("a name resolves through the exit", || {
        client_host.command_succeeds("getent ahostsv4 ready.example.org")
    });
    internet_fixture
}

/// Runs `shell_script` on both hosts concurrently, asserts that the outputs are equal, and returns
/// the output.
#[track_caller]
fn assert_outputs_equal(
    client_host: &TestHost,
    exit_host: &TestHost,
    shell_script: &str,
) -> String {
    let [actual, expected] = std::thread::scope(|thread_scope| {
        [client_host, exit_host]
            .map(|host| {
                thread_scope
                    .spawn(|| String::from_utf8(host.capture_output(shell_script).stdout).unwrap())
            })
            .map(|thread_handle| thread_handle.join().unwrap())
    });
    let mut line_pairs = actual.lines().zip(expected.lines());
    assert!(
        actual == expected,
        "`{shell_script}` differs, first at {:?}, with resolv.conf:\n{}",
        line_pairs.find(|(actual, expected)| actual != expected),
        exit_host.run_shell("cat /etc/resolv.conf")
    );
    expected
}

/// Returns a `dig` command that prints the flags and sections of each response, without its id.
fn format_dig_command(arguments: &str) -> String {
    format!(
        "dig +tries=1 +time=10 +nocookie +nocmd +nostats {arguments} \
         | sed -e 's/, id: .*//' -e '/^;; Truncated/d' -e '/^$/d'"
    )
}

#[test]
fn client_responses_match_exit_node_for_all_record_types_flags_and_sizes() {
    let client_host = &TestHost::new("ana");
    let internet_fixture = create_exit_node_network(client_host);
    let exit_host = &internet_fixture.exit_node;
    let record_types: Vec<&str> = DNS_RECORD_TYPE_NAMES.split_whitespace().collect();
    let format_dig_question = |record_type| format!("-q host.example.org -t {record_type} ");
    let dig_questions: String = record_types.iter().map(format_dig_question).collect();
    for dig_options in [
        "",
        "+tcp",
        "+noedns",
        "+dnssec",
        "+dnssec +cdflag +norecurse",
    ] {
        let dig_output = assert_outputs_equal(
            client_host,
            exit_host,
            &format_dig_command(&format!("{dig_options} {dig_questions}")),
        );
        assert_eq!(dig_output.matches("NOERROR").count(), record_types.len());
        assert_eq!(dig_output.contains(" ad"), dig_options.contains("+dnssec"));
    }
    for (dig_question, expected_text) in [
        ("nx.example.org", "NXDOMAIN"),
        ("+dnssec nx.example.org TLSA", "NXDOMAIN"),
        ("empty.example.org URI", "AUTHORITY: 1"),
        ("refused.example.org", "REFUSED"),
        ("-x 203.0.113.1", "target.example.net"),
        ("+noedns big-40.example.org", "ANSWER: 40,"),
        ("+noedns +ignore big-40.example.org", " tc "),
        ("+dnssec big-100.example.org TLSA", "ANSWER: 101,"),
        ("+bufsize=4096 big-4000.example.org", "ANSWER: 4000,"),
        ("+tcp big-3000.example.org TYPE65280", "ANSWER: 3000,"),
    ] {
        let dig_output =
            assert_outputs_equal(client_host, exit_host, &format_dig_command(dig_question));
        assert!(
            dig_output.contains(expected_text),
            "{dig_question}: {dig_output}"
        );
    }
    for (dns_label, line_count) in [("host", 1), ("big-300", 300), ("nx", 0)] {
        let getent_script = format!("getent hosts {dns_label}.example.org | sort");
        let getent_output = assert_outputs_equal(client_host, exit_host, &getent_script);
        assert_eq!(getent_output.lines().count(), line_count);
    }
}

#[test]
fn client_resolves_with_any_resolv_conf_that_works_on_exit_node() {
    let client_host = &TestHost::new("ana");
    let internet_fixture = create_exit_node_network(client_host);
    let InternetFixture {
        exit_node: exit_host,
        web_server: web_host,
        ..
    } = &internet_fixture;
    let build_slow_dns_behavior = |first_answer_host_number| DnsServerBehavior::Respond {
        first_host_number: first_answer_host_number,
        response_delay: Duration::from_millis(2500),
    };
    start_upstream_dns_server(
        &internet_fixture,
        81,
        DnsServerBehavior::respond_with_host_number(81),
    );
    start_upstream_dns_server(&internet_fixture, 82, build_slow_dns_behavior(82));
    start_upstream_dns_server(&internet_fixture, 83, DnsServerBehavior::ServerFailure);
    start_upstream_dns_server(&internet_fixture, 84, DnsServerBehavior::Silent);
    start_upstream_dns_server(&internet_fixture, 85, DnsServerBehavior::TcpOnly);
    web_host.run_shell(
        "ip address add 198.51.100.86/24 dev to-net && ip address add fe80::53/64 dev to-net nodad",
    );
    let [exit_interface_index, web_interface_index] =
        [exit_host, web_host].map(get_uplink_interface_index);
    let link_local_address =
        SocketAddrV6::new("fe80::53".parse().unwrap(), 53, 0, web_interface_index);
    MockDnsServer::start_on_host(
        web_host,
        link_local_address,
        DnsServerBehavior::respond_with_host_number(53),
    );
    MockDnsServer::start_on_host(
        exit_host,
        ([127, 0, 0, 1], 53),
        DnsServerBehavior::respond_with_host_number(127),
    );

    // In these `resolv.conf` contents, `@` is replaced by `nameserver 198.51.100.`. Nothing listens
    // at 198.51.100.86, and no host has 198.51.100.87.
    for (resolv_conf_text, expected_host_number) in [
        ("@81 # from DHCP\n", 81),
        ("; comment\n# @80\nsearch lan\n\n@81\t; comment", 81),
        ("nameserver invalid\nunknown directive\n@81\n@80\n", 81),
        ("nameserver fe80::53%to-net\n", 53),
        (&format!("nameserver fe80::53%{exit_interface_index}\n"), 53),
        ("search lan\n", 127),
        ("", 127),
        (
            "options edns0 trust-ad unknown ndots:2 attempts:1\n@81\n",
            81,
        ),
        ("options use-vc\n@85\n", 1),
        ("@82\n", 82),
        ("@82\n@81\n", 82),
        ("@83\n@81\n", 81),
        ("@86\n@83\n@81\n", 81),
        ("@84\n@81\n", 81),
        ("options timeout:1\n@87\n@84\n@81\n", 81),
    ] {
        write_resolv_conf(
            exit_host,
            &resolv_conf_text.replace('@', "nameserver 198.51.100."),
        );
        let getent_output =
            assert_outputs_equal(client_host, exit_host, "getent ahostsv4 host.example.org");
        let expected_text = format!("203.0.113.{expected_host_number} ");
        assert!(
            getent_output.starts_with(&expected_text),
            "{resolv_conf_text:?}: {getent_output}"
        );
    }
    write_resolv_conf(exit_host, "nameserver 198.51.100.86\n");
    assert!(
        client_host
            .run_shell("dig host.example.org")
            .contains("SERVFAIL")
    );
}

fn get_uplink_interface_index(host: &TestHost) -> u32 {
    host.run_in_namespace(|| nix::net::if_::if_nametoindex("to-net").unwrap())
}

#[test]
fn hundred_concurrent_queries_are_answered_without_retransmission() {
    use std::io::{Read, Write};
    const QUERY_COUNT: u8 = 100;
    let client_host = &TestHost::new("ana");
    let internet_fixture = create_exit_node_network(client_host);
    let server_behavior = DnsServerBehavior::Respond {
        first_host_number: 81,
        response_delay: Duration::from_secs(1),
    };
    start_upstream_dns_server(&internet_fixture, 81, server_behavior);
    write_resolv_conf(&internet_fixture.exit_node, "nameserver 198.51.100.81\n");
    let build_query = |query_id| {
        let dns_header = [0, query_id, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0];
        [&dns_header[..], b"\x04host\x07example\x03org\0\0\x01\0\x01"].concat()
    };
    let collect_responses = |host: &TestHost, server_ipv4: Ipv4Addr| {
        let socket = host.run_in_namespace(|| std::net::UdpSocket::bind("0.0.0.0:0").unwrap());
        socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
        let send_queries = |query_id| {
            let dns_query = build_query(query_id);
            socket.send_to(&dns_query, (server_ipv4, 53)).unwrap();
            let mut tcp_stream = userspace_checks::connect_tcp(host, (server_ipv4, 53)).unwrap();
            let length_prefixed_query = [&[0, dns_query.len() as u8], &dns_query[..]].concat();
            tcp_stream.write_all(&length_prefixed_query).unwrap();
            tcp_stream
        };
        let tcp_streams: Vec<_> = (0..QUERY_COUNT).map(send_queries).collect();
        let mut dns_responses = Vec::new();
        for mut tcp_stream in tcp_streams {
            let mut buffer = [0; 512];
            let response_len = socket.recv(&mut buffer).expect("a UDP response");
            dns_responses.push(buffer[..response_len].to_vec());
            tcp_stream
                .read_exact(&mut buffer[..2 + response_len])
                .unwrap();
            dns_responses.push(buffer[2..2 + response_len].to_vec());
        }
        dns_responses.sort();
        dns_responses
    };
    assert_eq!(
        collect_responses(client_host, [192, 168, 0, 1].into()),
        collect_responses(&internet_fixture.exit_node, [198, 51, 100, 81].into())
    );
}

#[test]
fn client_with_only_link_local_dns_server_resolves_through_exit_node() {
    let client_host = &TestHost::new("ana");
    let internet_fixture = create_exit_node_network(client_host);
    let InternetFixture {
        exit_node: exit_host,
        router,
        ..
    } = &internet_fixture;
    router.run_shell("ip address add fe80::53/64 dev to-ana nodad");
    let interface_index =
        router.run_in_namespace(|| nix::net::if_::if_nametoindex("to-ana").unwrap());
    let address = SocketAddrV6::new("fe80::53".parse().unwrap(), 53, 0, interface_index);
    let lan_dns_server = MockDnsServer::start_on_host(
        router,
        address,
        DnsServerBehavior::respond_with_host_number(53),
    );
    write_resolv_conf(client_host, "nameserver fe80::53%to-router\n");
    let resolves_to = |address: &str| {
        let getent_output = client_host
            .capture_output("getent ahostsv4 host.example.org")
            .stdout;
        getent_output.starts_with(format!("{address} ").as_bytes())
    };

    assert!(resolves_to("203.0.113.1"));
    for dig_query_arguments in ["+tcp host.example.org", "big-400.example.org"] {
        let dig_output = assert_outputs_equal(
            client_host,
            exit_host,
            &format_dig_command(dig_query_arguments),
        );
        assert!(
            dig_output.contains("203.0.113.1\n"),
            "{dig_query_arguments}: {dig_output}"
        );
    }
    let member_address = client_host.run_shell("dig +short exit.home.internal");
    assert_eq!(member_address.trim(), exit_host.get_mesh_ipv4().to_string());
    client_host.run_shell("nft flush ruleset");
    wait_until("the redirect is restored", || {
        client_host.command_succeeds("nft list tables | grep -q hopvine_dns")
    });
    assert!(resolves_to("203.0.113.1"));

    // The local DNS relay must be unreachable from the LAN, and another user must not be able to
    // take over its port after a daemon crash.
    let nft_ruleset = client_host.run_shell("nft list ruleset");
    let redirect_rule = nft_ruleset
        .lines()
        .find(|nft_rule| nft_rule.contains("udp dport 53 dnat"));
    let dns_relay_port = redirect_rule.unwrap().rsplit(':').next().unwrap().trim();
    client_host.run_shell("ip address add fe80::2/64 dev to-router nodad");
    assert!(!router.command_succeeds(&format!(
        "dig +tries=1 +time=1 -p {dns_relay_port} @fe80::2%to-ana host.example.org"
    )));
    client_host.kill_daemon();
    let other_server = client_host.spawn_background(&format!(
        "setpriv --reuid 1234 --regid 1234 --clear-groups dnsmasq --no-daemon --conf-file=/dev/null \
         --no-resolv --port={dns_relay_port} --address=/example.org/203.0.113.99"
    ));
    wait_until("the other user's server responds", || {
        client_host.command_succeeds(&format!("dig -p {dns_relay_port} @::1 host.example.org"))
    });
    assert!(!client_host.command_succeeds("dig +tries=1 +time=1 host.example.org"));
    drop(other_server);
    client_host.run_hopvine("up");
    wait_until("the new daemon relays", || resolves_to("203.0.113.1"));
    assert_eq!(*lan_dns_server.received_labels.lock().unwrap(), [""; 0]);

    client_host.run_hopvine("set exit_node none");
    assert!(resolves_to("203.0.113.53"));
    client_host.run_hopvine("set exit_node exit");
    client_host.run_hopvine("down");
    assert!(resolves_to("203.0.113.53"));
}

#[test]
fn proxy_connects_to_any_name_with_working_address_and_reports_dns_errors() {
    let client_host = &TestHost::new("ana");
    let internet_fixture = InternetFixture::with_host(client_host);
    let InternetFixture {
        exit_node: exit_host,
        web_server: web_host,
        ..
    } = &internet_fixture;
    start_upstream_dns_server(
        &internet_fixture,
        WEB_SERVER_ADDRESS.octets()[3],
        DnsServerBehavior::respond_with_host_number(1),
    );
    write_resolv_conf(exit_host, &format!("nameserver {WEB_SERVER_ADDRESS}\n"));
    internet_fixture.enrol_with_exit_node(client_host);
    client_host.run_hopvine(
        "down && hopvine set tun false && hopvine set socks_listen 127.0.0.1:1080 && hopvine up",
    );
    let get_proxy_error = |host_name: &str| {
        client_host.run_shell(&format!(
            "curl -s --noproxy '' -x http://127.0.0.1:1080 http://{host_name}/"
        ))
    };
    assert!(get_proxy_error("host.example.org").contains("need an exit node"));

    // The web host discards packets for any address in these prefixes that it does not have.
    exit_host.run_shell(&format!(
        "ip route add 203.0.112.0/20 via {WEB_SERVER_ADDRESS} && ip route add 2001:db8:53::/64 via 2001:db8::80"
    ));
    client_host.run_hopvine("set exit_node exit");
    web_host.run_shell(
        "ip address add 203.0.113.1/32 dev lo && ip address add 2001:db8:53::1/128 dev lo",
    );
    let listener = listen_tcp(web_host, "[::]:80");
    let connect_by_name = |dns_label: &str| {
        let socks_stream = connect_via_socks(client_host, &format!("{dns_label}.example.org"), 80)
            .expect(dns_label);
        let accepted_stream = accept_connection(&listener);
        assert_bidirectional_transfer(&socks_stream, &accepted_stream, 1000);
        accepted_stream
            .local_addr()
            .unwrap()
            .ip()
            .to_canonical()
            .to_string()
    };
    assert_eq!(connect_by_name("only-aaaa"), "2001:db8:53::1");
    web_host.run_shell("ip address del 2001:db8:53::1/128 dev lo");
    for dns_label in ["big-40", "big-300", "no-aaaa-response"] {
        assert_eq!(connect_by_name(dns_label), "203.0.113.1");
    }
    web_host
        .run_shell("ip address del 203.0.113.1/32 dev lo && ip address add 203.0.113.3/32 dev lo");
    assert_eq!(connect_by_name("big-3"), "203.0.113.3");

    for (host_name, expected_error) in [
        ("nx.example.org", "does not exist"),
        ("empty.example.org", "no usable A or AAAA record"),
        ("refused.example.org", "failed (Refused)"),
        ("nobody", "No member has that name"),
    ] {
        let error = get_proxy_error(host_name);
        assert!(error.contains(expected_error), "{host_name}: {error}");
        assert!(!error.contains("need an exit node"), "{host_name}: {error}");
    }
}

#[test]
fn client_resolves_names_from_exit_node_hosts_file() {
    let client_host = &TestHost::new("ana");
    let internet_fixture = create_exit_node_network(client_host);
    let exit_host = &internet_fixture.exit_node;
    exit_host.run_shell("printf '%s\\n' '203.0.113.7 Wiki.example.org wiki # intranet' '2001:db8::7 dual.example.org' \
        '203.0.113.8 dual.example.org' 'invalid line' '127.0.1.1 local.example.org' \
        '# BEGIN hopvine work.internal' '10.99.0.2 nx.work.internal' '# END hopvine work.internal' >> /etc/hosts");
    for (arguments, expected) in [
        ("ahostsv4 WIKI.example.org", "203.0.113.7"),
        ("ahostsv4 wiki", "203.0.113.7"),
        ("ahosts wiki.example.org", "203.0.113.7"),
        ("ahostsv4 dual.example.org", "203.0.113.8"),
        ("hosts dual.example.org", "2001:db8::7"),
    ] {
        let getent_script = format!("getent {arguments} | cut -d ' ' -f 1 | sort -u");
        assert_eq!(
            assert_outputs_equal(client_host, exit_host, &getent_script).trim(),
            expected
        );
    }
    assert_eq!(
        client_host.run_shell("dig +short -x 203.0.113.7").trim(),
        "Wiki.example.org."
    );
    // Queries for other record types, for loopback entries and for other networks' members are
    // forwarded to the upstream DNS server.
    for dig_query_arguments in [
        "wiki.example.org TXT",
        "local.example.org",
        "nx.work.internal",
    ] {
        assert_outputs_equal(
            client_host,
            exit_host,
            &format_dig_command(dig_query_arguments),
        );
    }
    exit_host.run_shell("echo '203.0.113.9 new.example.org' >> /etc/hosts");
    assert_eq!(
        client_host.run_shell("dig +short new.example.org").trim(),
        "203.0.113.9"
    );
}

#[test]
fn query_and_connection_that_policy_refuses_at_exit_node_fail_at_once() {
    let client = &TestHost::new("ana");
    let internet_fixture = create_exit_node_network(client);
    let _listener = listen_tcp(&internet_fixture.web_server, "0.0.0.0:80");
    (internet_fixture.exit_node)
        .run_shell("echo 'allow = []' > closed.toml && hopvine policy apply closed.toml");
    let dig_output = client.run_shell(&format_dig_command("host.example.org"));
    assert!(dig_output.contains("status: REFUSED"), "{dig_output}");
    let connect_result = userspace_checks::connect_tcp(client, (WEB_SERVER_ADDRESS, 80));
    assert_eq!(
        connect_result.unwrap_err().kind(),
        std::io::ErrorKind::ConnectionRefused
    );
}
