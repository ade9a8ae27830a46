//! Tests of the systemd unit and the package: the traffic block while the daemon is stopped, unit
//! ordering, name resolution and purging.

use crate::lab::topologies::{InternetFixture, WEB_SERVER_ADDRESS};
use crate::lab::*;
use crate::machine::BootedMachine;

#[test]
fn stopped_unit_blocks_traffic_until_down_leave_or_package_removal() {
    let ana = &BootedMachine::new("ana");
    let internet_fixture = InternetFixture::with_host(ana);
    let initial_network_settings = ana.dump_network_settings();
    internet_fixture.enrol_with_exit_node(ana);
    let stop_with_exit_node = || {
        ana.run_shell("systemctl reset-failed && hopvine up && hopvine set exit_node exit && systemctl stop hopvine");
        assert!(!ana.can_ping(WEB_SERVER_ADDRESS));
    };
    stop_with_exit_node();
    ana.run_hopvine("set exit_node none");
    assert_eq!(internet_fixture.get_observed_source(ana), "198.51.100.2");
    for cleanup_command in [
        "hopvine down",
        "dpkg --no-triggers --remove hopvine && dpkg --no-triggers --install /hopvine.deb",
        "hopvine leave",
    ] {
        stop_with_exit_node();
        ana.run_shell(cleanup_command);
        assert_eq!(
            ana.dump_network_settings(),
            initial_network_settings,
            "after {cleanup_command}"
        );
        assert_eq!(internet_fixture.get_observed_source(ana), "198.51.100.2");
    }
}

#[test]
fn member_names_resolve_locally_while_daemon_is_stopped() {
    let ana = &BootedMachine::new("ana");
    let ben = &TestHost::new("ben");
    add_veth_link(ana, ben);
    // With LLMNR enabled, the daemon would write the member names to the hosts file from the start.
    ana.run_shell("echo LLMNR=no >> /etc/systemd/resolved.conf && systemctl restart systemd-resolved \
        && mkdir /etc/systemd/system/hopvine.service.d && printf '[Service]\\nRestart=no\\n' > /etc/systemd/system/hopvine.service.d/stay.conf \
        && systemctl daemon-reload");
    enrol_hosts(&[ana, ben]);
    let mesh_address = ben.get_mesh_ipv4().to_string();
    for systemctl_arguments in ["stop", "kill --signal=KILL"] {
        ana.run_hopvine("up");
        assert!(!ana.run_shell("cat /etc/hosts").contains("ben"));
        ana.run_shell(&format!("systemctl {systemctl_arguments} hopvine"));
        wait_until("the unit has stopped", || {
            ana.command_succeeds("systemctl is-active hopvine | grep -qx 'inactive\\|failed'")
        });
        assert!(
            ana.run_shell("getent ahostsv4 ben.home.internal")
                .contains(&mesh_address)
        );
    }
}

#[test]
fn network_mount_is_unmounted_before_mesh_stops() {
    let ana = &BootedMachine::new("ana");
    let ben = &TestHost::new("ben");
    add_veth_link(ana, ben);
    enrol_hosts(&[ana, ben]);
    ana.wait_until_reachable(ben);
    // systemd orders a mount with `_netdev` like an NFS mount. This unmount helper is slow, and
    // records whether the mesh is still up.
    let umount_helper_script = format!(
        "#!/bin/sh\nsleep 1; ping -c 1 -W 5 {} && touch /mnt/reached; exec umount -i \"$1\"\n",
        ben.get_mesh_ipv4()
    );
    std::fs::write(ana.get_file_path("helper"), umount_helper_script).unwrap();
    ana.run_shell(
        "install helper /sbin/umount.ramfs && mkdir /srv/share \
        && echo 'share /srv/share ramfs _netdev' >> /etc/fstab",
    );
    ana.reboot();
    ana.run_shell("mountpoint /srv/share");
    wait_until("the mesh is up", || ana.can_ping(ben.get_mesh_ipv4()));
    ana.capture_output("systemctl poweroff");
    wait_until("the helper reaches the member", || {
        ana.get_file_path("reached").exists()
    });
}

#[test]
fn public_server_with_exit_node_still_accepts_ssh() {
    let server_machine = &BootedMachine::new("ana");
    let internet_fixture = InternetFixture::with_host(server_machine);
    internet_fixture.enrol_with_exit_node(server_machine);
    server_machine.run_hopvine("set exit_node exit");
    let receives_ssh_banner = || {
        internet_fixture.web_server.command_succeeds(
            "timeout 5 bash -c 'head -c 4 < /dev/tcp/2001:db8:1::2/22' | grep -q SSH-",
        )
    };
    assert!(receives_ssh_banner());
    server_machine.run_shell("systemctl stop hopvine");
    assert!(
        receives_ssh_banner(),
        "SSH must respond while the stopped unit blocks traffic"
    );
}

#[test]
fn short_names_resolve_to_mesh_despite_resolved_settings_and_hosts_edits() {
    let [ana, ben] = &["ana", "ben"].map(BootedMachine::new);
    let [lan_address, _] = add_veth_link(ana, ben);
    ben.run_shell("mkdir -p /etc/systemd/resolved.conf.d && printf '[Resolve]\\nDNSOverTLS=yes\\nDNSSEC=yes\\n' > /etc/systemd/resolved.conf.d/strict.conf && systemctl restart systemd-resolved");
    let resolve_name = |hostname: &str| {
        let stdout = ben
            .capture_output(&format!("getent ahostsv4 {hostname}"))
            .stdout;
        String::from_utf8_lossy(&stdout)
            .split(' ')
            .next()
            .unwrap()
            .to_owned()
    };
    wait_until("LLMNR resolves the short name to the LAN address", || {
        resolve_name("ana") == lan_address.to_string()
    });
    let initial_network_settings = ben.dump_network_settings();
    enrol_hosts(&[ana, ben]);
    let mesh_address = ana.get_mesh_ipv4().to_string();
    assert!((0..30).all(|_| resolve_name("ana") == mesh_address));
    assert!(ben.run_shell("resolvectl llmnr hopvine0").ends_with("no\n"));
    // Only the node's own DNS server can report that there is no such member.
    assert!(
        ben.run_shell("dig nobody.home.internal")
            .contains("NXDOMAIN")
    );
    assert!(
        ben.run_shell("resolvectl query --synthesize=no ana.home.internal")
            .contains(&mesh_address)
    );

    ben.run_shell("sed -i '$a 192.0.2.9 ana' /etc/hosts");
    wait_until("the user's hosts entry takes precedence", || {
        ben.run_shell("getent ahostsv4 ana | cut -d' ' -f1 | uniq") == "192.0.2.9\n"
    });
    ben.run_shell("sed -i '/^192.0.2.9/d' /etc/hosts");
    let host_cy = &TestHost::new("cy");
    add_veth_link(ana, host_cy);
    host_cy.run_hopvine(&format!(
        "join {} --name cy",
        ana.run_hopvine("invite").trim()
    ));
    wait_until("the new member is in the hosts file", || {
        ben.run_shell("cat /etc/hosts")
            .contains("cy.home.internal cy\n")
    });
    ben.run_shell("systemctl restart systemd-resolved");
    assert!(
        ben.run_shell("dig nobody.home.internal")
            .contains("NXDOMAIN")
    );

    assert!(
        !ben.run_shell("dpkg --no-triggers --purge hopvine")
            .contains("root key")
    );
    assert_eq!(ben.dump_network_settings(), initial_network_settings);
    let purge_output = ana.run_shell("dpkg --no-triggers --purge hopvine");
    let backup_path = purge_output
        .split_whitespace()
        .find(|command_output_word| command_output_word.starts_with("/var/backups/"))
        .unwrap();
    ana.run_shell(&format!(
        "dpkg --no-triggers --install /hopvine.deb && mkdir /var/lib/hopvine && cp -p {}/* /var/lib/hopvine && hopvine up && hopvine invite --admin",
        backup_path.trim_end_matches('.')
    ));
    host_cy.wait_until_reachable(ana);
}

#[test]
fn two_networks_start_at_boot_and_operator_can_restart_them() {
    let ana = &BootedMachine::new("ana");
    let ben = &TestHost::with_released_binary("ben");
    let work_admin = &TestHost::new("boss");
    add_veth_link(ana, ben);
    add_veth_link(ana, work_admin);
    let initial_network_settings = ana.dump_network_settings();
    enrol_hosts(&[ana, ben]);
    work_admin.run_hopvine("init work --name boss");
    ana.assert_command_fails(
        "hopvine init home --name other",
        1,
        "already holds a membership",
    );
    ana.run_hopvine(&format!(
        "join {} --name ana",
        work_admin.run_hopvine("invite --code").trim()
    ));
    ana.assert_command_fails(
        &format!("hopvine join {}", work_admin.run_hopvine("invite").trim()),
        1,
        "already holds a membership",
    );
    let assert_both_networks_work = || {
        for hostname in ["ben.home.internal", "boss.work.internal"] {
            wait_until(hostname, || ana.can_ping(hostname));
        }
    };
    assert_both_networks_work();
    ana.run_hopvine("--network home set listen_port 443");
    ana.run_shell("ss -Hlun 'sport = 443' | grep -q 443");
    ana.reboot();
    assert_both_networks_work();
    let status_text = ana.run_hopvine("status");
    assert!(
        status_text.contains("ana.home.internal") && status_text.contains("ana.work.internal"),
        "{status_text}"
    );
    assert_eq!(
        ana.run_hopvine_json("networks")["networks"][1]["interface"],
        "hopvine1"
    );
    assert_eq!(
        ana.run_hopvine("--network work ip boss").trim(),
        work_admin.get_mesh_ipv4().to_string()
    );
    ana.assert_command_fails("hopvine --network play status", 1, "It is in: home,work");
    ana.assert_command_fails("hopvine leave", 1, "--network NAME");

    ana.run_hopvine("set operator nobody && hopvine --network work set operator nobody");
    ana.run_shell(
        "sudo -u nobody hopvine down && ! ip link | grep hopvine && sudo -u nobody hopvine up",
    );
    assert_both_networks_work();
    ana.run_shell("dpkg --no-triggers --install /hopvine.deb");
    assert_both_networks_work();
    ana.run_hopvine("--network home leave --force");
    ana.reboot();
    wait_until("the remaining network works without `--network`", || {
        ana.command_succeeds("hopvine ping -c 1 boss")
    });
    ana.run_shell("dpkg --no-triggers --purge hopvine");
    assert_eq!(ana.dump_network_settings(), initial_network_settings);
}
