//! Tests of member name resolution, through the hosts file and through systemd-resolved.

use crate::lab::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::*;

#[test]
fn names_are_written_to_marked_hosts_file_block_without_resolver() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    ben.run_shell("echo '192.0.2.9 printer # mine' >> /etc/hosts");
    let original_hosts_file = ben.run_shell("cat /etc/hosts");
    enrol_hosts(&[ana, ben]);
    ben.run_shell("ping -4 -c 1 -W 10 ana.home.internal && ping -6 -c 1 -W 10 ANA.home.internal && getent hosts printer");
    assert!(
        ben.run_shell("cat /etc/hosts")
            .starts_with(&original_hosts_file)
    );

    let run_dig = |dig_arguments: &str| {
        ben.run_shell(&format!(
            "dig @{} {dig_arguments}",
            ben.run_hopvine_json("status")["network"]["resolver"]
                .as_str()
                .unwrap()
        ))
    };
    assert_eq!(
        run_dig("+short Ana.Home.Internal A").trim(),
        ana.get_mesh_ipv4().to_string()
    );
    assert_eq!(
        run_dig("+short ana.home.internal AAAA").trim(),
        ana.get_mesh_ipv6().to_string()
    );
    for address in [
        ana.get_mesh_ipv4().to_string(),
        ana.get_mesh_ipv6().to_string(),
    ] {
        assert_eq!(
            run_dig(&format!("+short -x {address}")).trim(),
            "ana.home.internal."
        );
    }
    assert!(
        run_dig("cy.home.internal").contains("NXDOMAIN")
            && run_dig("example.org").contains("REFUSED")
    );

    ben.run_hopvine("set names false");
    assert_eq!(ben.run_shell("cat /etc/hosts"), original_hosts_file);
    ben.run_hopvine("set names true && grep -q ana.home /etc/hosts && hopvine down");
    assert_eq!(ben.run_shell("cat /etc/hosts"), original_hosts_file);
    ben.run_hopvine("up");
    ben.kill_daemon();
    ben.run_shell(
        "echo 'names = false' > node/config.toml && grep -q ana.home /etc/hosts && hopvine up",
    );
    assert_eq!(
        ben.run_shell("cat /etc/hosts"),
        original_hosts_file,
        "starting after a crash must remove the stale names"
    );
}

/// Starts systemd-resolved on a private D-Bus, with one upstream server.
pub fn start_systemd_resolved(host: &TestHost, upstream_server: &str) -> [BackgroundProcess; 2] {
    let tools_directory = get_tools_directory();
    let bus_config = "<busconfig><type>system</type><listen>unix:path=/run/dbus/system_bus_socket</listen><auth>EXTERNAL</auth>\
        <policy context='default'><allow user='*'/><allow own='*'/><allow send_destination='*'/><allow receive_sender='*'/></policy></busconfig>";
    std::fs::write(host.get_file_path("bus.conf"), bus_config).unwrap();
    host.run_shell(&format!(
        "mkdir -p /run/dbus /run/systemd/resolved.conf.d && printf '[Resolve]\\nDNS={upstream_server}\\nLLMNR=no\\nMulticastDNS=no\\n' > /run/systemd/resolved.conf.d/test.conf \
         && echo nameserver 127.0.0.53 > /etc/resolv.conf \
         && (cat /etc/passwd; echo systemd-resolve:x:990:990::/:/bin/false) > passwd && mount --bind passwd /etc/passwd \
         && mount -t tmpfs none /usr/local/sbin && cp {tools_directory}/usr/bin/resolvectl /usr/local/sbin"
    ));
    let mut dbus_daemon = host.spawn_background(
        "dbus-daemon --config-file bus.conf --nofork --nopidfile --print-address",
    );
    dbus_daemon.read_line();
    let systemd_resolved_process =
        host.spawn_background(&format!("{tools_directory}/lib/systemd/systemd-resolved"));
    wait_until("systemd-resolved responds", || {
        host.command_succeeds("/usr/local/sbin/resolvectl status")
    });
    [systemd_resolved_process, dbus_daemon]
}

/// Starts a DNS server that resolves only `record_name`, to `dns_record_address`.
pub fn start_dnsmasq(
    host: &TestHost,
    record_name: &str,
    dns_record_address: &str,
) -> BackgroundProcess {
    let dnsmasq_process = host.spawn_background(&format!("dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --no-hosts --log-queries --local=/#/ --host-record={record_name},{dns_record_address}"));
    wait_until("dnsmasq listens", || {
        host.command_succeeds("ss -uln | grep -q ':53 '")
    });
    dnsmasq_process
}

#[test]
fn only_mesh_domain_is_registered_with_systemd_resolved() {
    let [ana, ben, router] = &create_hosts(["ana", "ben", "router"]);
    add_veth_link(ana, ben);
    let [_, upstream_address] = add_veth_link(ben, router);
    let _dns_servers = (
        start_dnsmasq(router, "example.org", "192.0.2.80"),
        start_systemd_resolved(ben, &upstream_address.to_string()),
    );
    enrol_hosts(&[ana, ben]);
    ben.run_shell("ping -4 -c 1 -W 10 ana.home.internal && ping -6 -c 1 -W 10 ana.home.internal");
    assert!(
        ben.run_shell(&format!("getent hosts {}", ana.get_mesh_ipv4()))
            .contains("ana.home.internal")
    );
    assert!(
        ben.run_shell("getent ahostsv4 example.org")
            .contains("192.0.2.80")
    );
    assert!(!ben.run_shell("cat /etc/hosts").contains("hopvine"));
    assert!(
        !router.run_shell("cat background.log").contains("ana.home"),
        "queries for member names must not reach the upstream server"
    );
    ben.run_hopvine("set names false");
    assert!(!ben.command_succeeds("getent hosts ana.home.internal"));
    ben.run_hopvine("set names true && getent hosts ana.home.internal && hopvine down");
    assert!(!ben.run_shell("resolvectl domain").contains("internal"));
}

#[test]
fn node_in_other_namespace_does_not_modify_host_resolver() {
    let [ana, router] = &create_hosts(["ana", "router"]);
    let [_, upstream_address] = add_veth_link(ana, router);
    let _resolved = start_systemd_resolved(ana, &upstream_address.to_string());
    let read_resolver_settings = || ana.run_shell("resolvectl dns && resolvectl domain");
    ana.run_shell("resolvectl dns to-router 192.0.2.53");
    let initial_resolver_settings = read_resolver_settings();
    assert!(
        initial_resolver_settings.contains("Link 2 (to-router): 192.0.2.53"),
        "this link must have index 2, like the node's interface in its own namespace"
    );
    ana.run_shell(
        "unshare --net sh -c 'hopvine init home && hopvine set names false && hopvine down'",
    );
    assert_eq!(read_resolver_settings(), initial_resolver_settings);
}

#[test]
fn systemd_resolved_queries_exit_node_with_names_disabled_and_after_revert() {
    let ana = &TestHost::new("ana");
    let internet_fixture = InternetFixture::with_host(ana);
    let _dns_servers = (
        start_dnsmasq(&internet_fixture.web_server, "example.org", "192.0.2.1"),
        start_systemd_resolved(ana, ""),
    );
    internet_fixture.exit_node.run_shell(&format!(
        "echo nameserver {WEB_SERVER_ADDRESS} > /etc/resolv.conf"
    ));
    // systemd-resolved queries a DHCP-assigned DNS server only on the link that it was assigned to.
    ana.run_shell("resolvectl dns to-router 192.168.0.1");
    internet_fixture.enrol_with_exit_node(ana);
    let can_resolve = || {
        ana.command_succeeds("resolvectl flush-caches && dig +tries=1 +time=2 +short example.org | grep -qx 192.0.2.1")
    };
    ana.run_hopvine("set exit_node exit");
    for are_names_enabled in [false, true] {
        ana.run_hopvine(&format!("set names {are_names_enabled}"));
        wait_until("the name resolves through the exit node", can_resolve);
        // Adding a bridge triggers an immediate reconciliation, as any change to the host does.
        ana.run_shell(&format!(
            "resolvectl revert hopvine0 && ip link add {are_names_enabled} type bridge"
        ));
        wait_until("the resolver settings are restored", can_resolve);
    }
}
