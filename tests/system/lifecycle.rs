//! Tests of starting, stopping and restarting the daemon, and of the host network state that
//! persists while the daemon is stopped.

use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use socket2::SockRef;

use crate::lab::traffic::{
    self, TEST_UDP_PORT, assert_received_exactly_once, get_mesh_interface_index,
    send_numbered_datagrams,
};
use crate::lab::*;

const RUN_AS_USER_PREFIX: &str = "setpriv --reuid 1234 --regid 1234 --clear-groups";
const TEST_MULTICAST_GROUPS: [&str; 2] = ["239.1.2.3", "ff15::1234"];

/// Sends `signal` to the daemon on `host`, and waits until the daemon has exited.
pub fn stop_daemon_with_signal(host: &TestHost, signal: Signal) {
    kill(
        host.find_daemon_pid().expect("the daemon must be running"),
        signal,
    )
    .unwrap();
    wait_until("the daemon has exited", || {
        host.find_daemon_pid().is_none() && host.command_succeeds("flock -n node/lock true")
    });
}

fn read_host_state(host: &TestHost) -> String {
    host.dump_network_settings() + &host.run_shell("ip -o link | cut -d: -f2")
}

fn read_program_inode(pid: impl std::fmt::Display) -> u64 {
    let executable_metadata = std::fs::metadata(format!("/proc/{pid}/exe")).unwrap();
    std::os::unix::fs::MetadataExt::ino(&executable_metadata)
}

/// A multicast listener and sender that are opened once, and refer to the interface by its index.
struct MulticastListenerAndSender {
    group: IpAddr,
    listener_socket: UdpSocket,
    sender_socket: UdpSocket,
}

impl MulticastListenerAndSender {
    fn open(listener_host: &TestHost, sender_host: &TestHost, group: &str) -> Self {
        let group: IpAddr = group.parse().unwrap();
        let sender_socket: UdpSocket = traffic::bind_udp_socket(sender_host, group, 0).into();
        match group {
            IpAddr::V4(_) => {
                SockRef::from(&sender_socket).set_multicast_if_v4(&sender_host.get_mesh_ipv4())
            }
            IpAddr::V6(_) => SockRef::from(&sender_socket)
                .set_multicast_if_v6(get_mesh_interface_index(sender_host)),
        }
        .unwrap();
        Self {
            group,
            listener_socket: traffic::join_multicast_group(listener_host, group),
            sender_socket,
        }
    }

    #[track_caller]
    fn check_delivery(&self, event_description: &str) {
        let mut buffer = [0; 64];
        let timeout = Duration::from_millis(100);
        self.listener_socket
            .set_read_timeout(Some(timeout))
            .unwrap();
        wait_until(
            &format!("{} is delivered after {event_description}", self.group),
            || {
                self.sender_socket
                    .send_to(event_description.as_bytes(), (self.group, TEST_UDP_PORT))
                    .unwrap();
                std::iter::from_fn(|| {
                    self.listener_socket
                        .recv(&mut buffer)
                        .ok()
                        .map(|received_len| buffer[..received_len].to_vec())
                })
                .filter(|datagram| datagram == event_description.as_bytes())
                .count()
                    > 0
            },
        );
    }
}

#[test]
fn down_removes_interface_after_tun_is_disabled_in_config() {
    let ana = &TestHost::new("ana");
    ana.run_hopvine("init home --name ana");
    stop_daemon_with_signal(ana, Signal::SIGTERM);
    assert!(ana.command_succeeds("ip link show hopvine0"));
    ana.run_shell("echo 'tun = false' > node/config.toml");
    ana.run_hopvine("down");
    assert!(!ana.command_succeeds("ip link show hopvine0"));
}

#[test]
fn multicast_sockets_survive_every_kind_of_restart() {
    let [ana, ben] = &start_chain_mesh(["ana", "ben"]);
    let multicast_socket_pairs = [
        MulticastListenerAndSender::open(ana, ben, TEST_MULTICAST_GROUPS[0]),
        MulticastListenerAndSender::open(ana, ben, TEST_MULTICAST_GROUPS[1]),
        MulticastListenerAndSender::open(ben, ana, "239.4.5.6"),
        MulticastListenerAndSender::open(ben, ana, "ff15::5678"),
    ];
    let check_all_delivered = |event_description: &str| {
        multicast_socket_pairs
            .iter()
            .for_each(|multicast_socket_pair| {
                multicast_socket_pair.check_delivery(event_description)
            })
    };
    check_all_delivered("the start");
    for signal in [Signal::SIGTERM, Signal::SIGKILL, Signal::SIGUSR2] {
        stop_daemon_with_signal(ana, signal);
        ana.run_hopvine("up");
        check_all_delivered(signal.as_str());
    }
    ana.run_hopvine("restart");
    check_all_delivered("restart");
    ana.run_hopvine("set interface mesh0");
    check_all_delivered("a rename");
    send_numbered_datagrams(
        &multicast_socket_pairs[0].sender_socket,
        multicast_socket_pairs[0].group,
        20,
        64,
    );
    assert_received_exactly_once(&multicast_socket_pairs[0].listener_socket, 20);
}

#[test]
#[ignore = "needs the release"]
fn restart_upgrades_release_and_preserves_interface() {
    let [ana, ben] = &[TestHost::with_released_binary("ana"), TestHost::new("ben")];
    add_veth_link(ana, ben);
    enrol_hosts(&[ana, ben]);
    let multicast_socket_pairs =
        TEST_MULTICAST_GROUPS.map(|group| MulticastListenerAndSender::open(ana, ben, group));
    let background_transfer =
        traffic::BackgroundTransfer::start_continuous(ben, ana, ana.get_mesh_ipv4());
    ana.upgrade_binary();
    ana.run_hopvine("restart");
    assert_eq!(
        ana.run_hopvine_json("status")["self"]["version"],
        env!("CARGO_PKG_VERSION")
    );
    multicast_socket_pairs
        .iter()
        .for_each(|multicast_socket_pair| multicast_socket_pair.check_delivery("the upgrade"));
    background_transfer.wait_for_progress();
    background_transfer.stop_and_verify();
}

#[test]
#[ignore = "needs the release"]
fn restart_upgrades_release_when_pidfd_getfd_is_denied() {
    let ana = &TestHost::with_released_binary("ana");
    ana.run_hopvine("init home --name ana");
    ana.upgrade_binary();
    let stderr = ana.run_shell("strace -o trace.log -e trace=pidfd_getfd -e inject=pidfd_getfd:error=EPERM hopvine restart 2>&1");
    assert!(
        stderr.contains("join their multicast groups again"),
        "{stderr}"
    );
    assert_eq!(
        ana.run_hopvine_json("status")["self"]["version"],
        env!("CARGO_PKG_VERSION")
    );
}

#[test]
fn operator_restart_execs_installed_program_in_same_process() {
    let ana = &TestHost::new("ana");
    ana.run_shell("mkdir installed && cp bin/hopvine installed/ && installed/hopvine init home --name ana --no-up");
    ana.run_hopvine("set operator 1234");
    let _daemon = ana.spawn_background("installed/hopvine run");
    let daemon_pid = wait_for_value("the daemon answers", || ana.find_daemon_pid());
    let old_inode = read_program_inode(daemon_pid);
    ana.run_shell("cp bin/hopvine installed/new && mv installed/new installed/hopvine");
    ana.assert_command_fails(
        "setpriv --reuid 99 --regid 99 --clear-groups hopvine restart",
        1,
        "only root or the operator",
    );
    ana.run_shell(&format!("{RUN_AS_USER_PREFIX} hopvine restart"));
    assert_eq!(ana.find_daemon_pid(), Some(daemon_pid));
    assert_ne!(read_program_inode(daemon_pid), old_inode);
    assert_eq!(ana.get_warnings(), "[]");

    // Root runs a different program file, so a new process replaces the daemon.
    ana.run_hopvine("restart");
    assert_ne!(ana.find_daemon_pid().unwrap(), daemon_pid);
    ana.run_hopvine("down && hopvine restart --if-running");
    assert_eq!(ana.find_daemon_pid(), None);
    ana.run_hopvine("restart && hopvine status");
}

#[test]
fn unprivileged_user_node_restarts_without_root() {
    let ana = &TestHost::new("ana");
    ana.run_shell("install -d -o 1234 -g 1234 home && mount -t tmpfs -o mode=755 none /var/lib");
    let run_unprivileged_command = |arguments: &str| {
        ana.run_shell(&format!("{RUN_AS_USER_PREFIX} env -u HOPVINE_DIR -u XDG_CONFIG_HOME -u XDG_STATE_HOME HOME=$PWD/home hopvine {arguments}"))
    };
    run_unprivileged_command("init home --name ana --no-root");
    ana.run_shell("sed -i s/:1080/:1099/ home/.config/hopvine/config.toml");
    run_unprivileged_command("restart");
    assert!(run_unprivileged_command("status").contains("127.0.0.1:1099"));
    run_unprivileged_command("down");
}

#[test]
fn sigint_down_and_leave_clean_up_host_but_sigterm_does_not() {
    let ana = &TestHost::new("ana");
    let initial_host_state = read_host_state(ana);
    ana.run_hopvine("init home --name ana");
    for (signal, hopvine_subcommand) in [(Signal::SIGTERM, "down"), (Signal::SIGKILL, "down")] {
        stop_daemon_with_signal(ana, signal);
        // The TUN interface must have an owner, because any user could attach to an interface with
        // no owner.
        assert!(
            ana.run_shell("ip -d link show hopvine0")
                .contains("persist on user root")
        );
        ana.run_hopvine(hopvine_subcommand);
        assert_eq!(
            read_host_state(ana),
            initial_host_state,
            "{signal}, then {hopvine_subcommand}"
        );
        ana.run_hopvine("service refresh && hopvine set beacons false");
        assert_eq!(
            read_host_state(ana),
            initial_host_state,
            "a node that is down must not change the host"
        );
        ana.run_hopvine("up");
    }
    stop_daemon_with_signal(ana, Signal::SIGTERM);
    let mut daemon_process = ana.spawn_background("hopvine run");
    wait_until("the daemon answers", || {
        ana.command_succeeds("hopvine status")
    });
    daemon_process.send_signal(Signal::SIGINT);
    assert!(daemon_process.0.wait().unwrap().success());
    assert_eq!(read_host_state(ana), initial_host_state, "Ctrl-C");

    ana.run_hopvine("selftest");
    assert_eq!(read_host_state(ana), initial_host_state, "selftest");
    ana.run_hopvine("up");
    stop_daemon_with_signal(ana, Signal::SIGTERM);
    ana.run_hopvine("leave --force");
    assert_eq!(read_host_state(ana), initial_host_state, "leave");
}

#[test]
fn interface_reflects_settings_changed_while_daemon_is_stopped() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    let initial_host_state = read_host_state(ana);
    enrol_hosts(&[ana, ben]);
    let interface_index = get_mesh_interface_index(ana);
    let list_tun_interfaces = || ana.run_shell("ip -o link show type tun");
    let restart_with_config = |config_toml: &str| {
        stop_daemon_with_signal(ana, Signal::SIGTERM);
        std::fs::write(ana.node_directory.join("config.toml"), config_toml).unwrap();
        ana.run_hopvine("up");
        list_tun_interfaces()
    };
    for (config_toml, expected_link_text) in [
        (
            "interface = 'mesh0'",
            format!("{interface_index}: mesh0: <POINTOPOINT"),
        ),
        (
            "offloads = false",
            format!("{interface_index}: hopvine0: <POINTOPOINT"),
        ),
        ("lan_mode = true", "hopvine0: <BROADCAST".to_owned()),
        (
            "lan_mode = true\noffloads = false",
            "hopvine0: <BROADCAST".to_owned(),
        ),
        ("", "hopvine0: <POINTOPOINT".to_owned()),
    ] {
        let interface_listing = restart_with_config(config_toml);
        assert!(
            interface_listing.contains(&expected_link_text)
                && interface_listing.lines().count() == 1,
            "{config_toml}: {interface_listing}"
        );
        ana.wait_until_reachable(ben);
        traffic::run_transfer(ana, ben, ben.get_mesh_ipv4(), 500_000);
    }
    restart_with_config("tun = false");
    assert_eq!(read_host_state(ana), initial_host_state);

    restart_with_config("");
    stop_daemon_with_signal(ana, Signal::SIGTERM);
    ana.run_hopvine("set interface mesh1");
    assert!(list_tun_interfaces().contains("mesh1"));
    ana.run_hopvine("set interface none && hopvine set tun false");
    assert_eq!(read_host_state(ana), initial_host_state);
}

#[test]
fn restarted_node_reattaches_to_original_tun_interface() {
    let ana = &TestHost::new("ana");
    let initial_host_state = read_host_state(ana);
    ana.run_hopvine("init home --name ana");
    stop_daemon_with_signal(ana, Signal::SIGTERM);
    ana.run_hopvine(
        "--dir second set listen_port 26957 && hopvine --dir second init work --name ana",
    );
    assert_eq!(
        ana.run_hopvine_json("--dir second status")["interface"],
        "hopvine1"
    );
    ana.run_hopvine("--dir second down");
    let interface_index = get_mesh_interface_index(ana);
    ana.run_hopvine("up");
    assert_eq!(ana.run_hopvine_json("status")["interface"], "hopvine0");
    assert_eq!(get_mesh_interface_index(ana), interface_index);
    ana.run_hopvine("down");
    assert_eq!(read_host_state(ana), initial_host_state);
}

#[test]
fn lan_mode_tap_interface_uses_segmentation_offload() {
    let [ana, ben] = &create_hosts(["ana", "ben"]);
    add_veth_link(ana, ben);
    ana.run_hopvine("set lan_mode true");
    enrol_hosts(&[ana, ben]);
    assert!(
        ana.run_shell("ip -d link show hopvine0")
            .contains("type tap pi off vnet_hdr on")
    );
    let mut burst_sender =
        traffic::TcpBurstSender::open(ana, ben, ben.get_mesh_ipv4().into(), 1 << 20);
    burst_sender.send_burst();
    let get_mean_packet_size = traffic::track_mean_packet_size(ana, "hopvine0", "tx");
    burst_sender.send_burst();
    let mean_packet_size = get_mean_packet_size();
    assert!(
        mean_packet_size > 3000,
        "the mean read was {mean_packet_size} bytes"
    );
    assert!(!ana.run_hopvine("status --json").contains("no_offloads"));
}

#[test]
fn deleted_control_socket_is_recreated() {
    let ana = &TestHost::new("ana");
    ana.run_hopvine("init home --name ana");
    let daemon_pid = ana.find_daemon_pid();
    for shell_command in [
        "rm node/control.sock",
        "mv node/control.sock moved.sock",
        "rm node/control.sock",
    ] {
        ana.run_shell(shell_command);
        wait_until("the socket is restored", || {
            ana.command_succeeds("hopvine status")
        });
    }
    assert_eq!(ana.find_daemon_pid(), daemon_pid);
    ana.run_hopvine("down");
}

#[test]
fn invalid_config_falls_back_to_last_good_config() {
    let [ana, ben] = &start_chain_mesh(["ana", "ben"]);
    ana.run_hopvine("set interface mesh0");
    let _port_blocker = ana.run_in_namespace(|| UdpSocket::bind(("0.0.0.0", 4000)).unwrap());
    for (config_toml, expected_cause) in [
        ("[[", "config.toml"),
        ("listen_prot = 1", "listen_prot"),
        ("listen_port = 4000", "port 4000 is taken"),
        ("interface = 'to-ben'", "to-ben exists already"),
    ] {
        ana.kill_daemon();
        std::fs::write(ana.node_directory.join("config.toml"), config_toml).unwrap();
        let stderr = ana.run_hopvine("up 2>&1");
        for diagnostic_text in [stderr, ana.get_warnings()] {
            assert!(
                diagnostic_text.contains(expected_cause)
                    && diagnostic_text.contains("last working config"),
                "{diagnostic_text}"
            );
        }
        assert_eq!(ana.run_hopvine_json("status")["interface"], "mesh0");
        ben.wait_until_reachable(ana);
    }
    ana.kill_daemon();
    std::fs::write(
        ana.node_directory.join("config.toml"),
        "exit_node = 'ben'\n[[",
    )
    .unwrap();
    ana.run_hopvine("up");
    assert_eq!(ana.run_hopvine_json("get")["exit_node"], "ben");
    assert!(
        ana.run_shell("ip route get 203.0.113.1")
            .contains("dev mesh0")
    );
    assert_eq!(ana.run_shell("stat -c %a node/last-good.toml"), "600\n");
    ana.run_shell(": > node/config.toml && hopvine reload");
    assert_eq!(ana.get_warnings(), "[]");
    ana.run_hopvine("leave --force");
    assert!(!ana.node_directory.join("last-good.toml").exists());
}

#[test]
fn log_survives_restart_and_is_size_limited() {
    let ana = &TestHost::new("ana");
    ana.run_hopvine("init home --name ana");
    let reload_with_unknown_config_key = |config_key: &str| {
        ana.run_shell(&format!(
            "echo '{config_key} = 1' > node/config.toml && ! hopvine reload && : > node/config.toml"
        ));
    };
    reload_with_unknown_config_key("first_key");
    ana.run_hopvine("down && hopvine up");
    assert!(ana.run_shell("cat node/daemon.log").contains("first_key"));

    ana.run_shell("yes filler | head -c 3000000 >> node/daemon.log");
    reload_with_unknown_config_key("second_key");
    let daemon_log = ana.run_shell("cat node/daemon.log");
    assert!(
        daemon_log.contains("second_key") && daemon_log.len() < 1000,
        "{}",
        daemon_log.len()
    );
    assert_eq!(
        ana.run_shell("stat -c '%a %s' node/daemon.log.old"),
        "600 1048576\n"
    );
}

#[test]
fn low_descriptor_limit_is_reported() {
    let ana = &TestHost::new("ana");
    ana.run_hopvine("init home --name ana --no-up");
    for hopvine_subcommand in ["run", "up"] {
        ana.assert_command_fails(
            &format!("ulimit -n 16 && hopvine {hopvine_subcommand}"),
            1,
            "(RLIMIT_NOFILE) is 16",
        );
    }
    ana.run_shell("ulimit -n 64 && hopvine up && hopvine restart");
    assert_eq!(ana.get_warnings(), "[]");
}
