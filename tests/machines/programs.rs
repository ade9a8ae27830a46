//! Tests real multicast programs across three hops, each with the minimum configuration that
//! `docs/multicast.md` says it needs.
//!
//! The two end hosts share no link and no kernel forwards packets, so anything that arrives has
//! crossed the mesh.

use std::net::Ipv4Addr;

use crate::lab::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum LanModeSetting {
    Default,
    Lan,
}

/// Both interface modes, for testing a program that does not need `lan_mode` but must also work
/// with it.
const ALL_TUNNEL_INTERFACE_MODES: [LanModeSetting; 2] =
    [LanModeSetting::Default, LanModeSetting::Lan];

/// Starts a chain of four nodes, each with a default route on its physical LAN. Only the two end
/// nodes are set to `tunnel_interface_mode`.
fn start_four_node_chain(tunnel_interface_mode: LanModeSetting) -> [TestHost; 4] {
    eprintln!("This run's mode is {tunnel_interface_mode:?}.");
    let chain_hosts = create_hosts(["a", "b", "c", "d"]);
    for (subnet_index, host_pair) in chain_hosts.windows(2).enumerate() {
        add_unaddressed_veth_link(&host_pair[0], &host_pair[1]);
        for (local_index, peer_index) in [(0, 1), (1, 0)] {
            // The interface gets a broadcast address, as it would from DHCP, because udpcast gives
            // a lower rank to an interface without a broadcast address.
            host_pair[local_index].run_shell(&format!(
                "ip address add 192.168.{subnet_index}.{}/24 broadcast + dev to-{} \
                && ip route replace default via 192.168.{subnet_index}.{}",
                local_index + 1,
                host_pair[peer_index].name,
                peer_index + 1
            ));
        }
    }
    enrol_hosts(&chain_hosts.each_ref());
    let [a, _, _, d] = &chain_hosts;
    if tunnel_interface_mode == LanModeSetting::Lan {
        for chain_end_host in [a, d] {
            chain_end_host.run_hopvine("set lan_mode true");
            wait_until("broadcasts are routed to the mesh", || {
                chain_end_host.command_succeeds("ip route get 255.255.255.255 | grep -q hopvine0")
            });
        }
    }
    a.wait_until_reachable(d);
    chain_hosts
}

/// Returns the standard output of `shell_script`, whether or not it succeeds.
fn capture_stdout(host: &TestHost, shell_script: &str) -> String {
    String::from_utf8_lossy(&host.capture_output(shell_script).stdout).into_owned()
}

/// Returns the contents of the file `file_name`, or no bytes if it does not exist yet.
fn read_file_or_empty(host: &TestHost, file_name: &str) -> Vec<u8> {
    std::fs::read(host.get_file_path(file_name)).unwrap_or_default()
}

/// Waits until a background process on `host` has written `expected_text` to standard error.
#[track_caller]
fn wait_for_log_text(host: &TestHost, expected_text: &str) {
    wait_until(&format!("{} logs {expected_text:?}", host.name), || {
        String::from_utf8_lossy(&read_file_or_empty(host, "background.log")).contains(expected_text)
    });
}

/// Writes a file named `sent`, a few hundred packets long, and returns its contents.
fn create_random_file(host: &TestHost) -> Vec<u8> {
    host.run_shell("head -c 300000 /dev/urandom > sent");
    read_file_or_empty(host, "sent")
}

#[test]
fn python_zeroconf_works_without_configuration() {
    // The interpreter's full path is used, because Debian's module is not visible to another Python
    // that may be first on the path.
    let format_python_command = |python_source: &str| {
        format!("/usr/bin/python3 -c 'import signal, zeroconf as z; {python_source}'")
    };
    let zeroconf_service_arguments = r#""_http._tcp.local.", "site._http._tcp.local.""#;
    let lookup_command = format_python_command(&format!(
        "print(z.Zeroconf().get_service_info({zeroconf_service_arguments}).parsed_addresses())"
    ));
    for tunnel_interface_mode in ALL_TUNNEL_INTERFACE_MODES {
        let [a, _b, _c, d] = &start_four_node_chain(tunnel_interface_mode);
        let mesh_address = d.get_mesh_ipv4();
        let python_service_info_code = format!(
            r#"z.ServiceInfo({zeroconf_service_arguments}, 80, server="d.local.", parsed_addresses=["{mesh_address}"])"#
        );
        let _service = d.spawn_background(&format_python_command(&format!(
            "z.Zeroconf().register_service({python_service_info_code}); signal.pause()"
        )));
        wait_until("the service is found", || {
            capture_stdout(a, &lookup_command).contains(&format!("'{mesh_address}'"))
        });
    }
}

/// Gives `host` a Syncthing identity with only local discovery enabled, and returns its device ID.
fn create_syncthing_identity(host: &TestHost, syncthing_command: &str) -> String {
    host.run_shell(&format!(
        "{syncthing_command} generate --home st --no-default-folder"
    ));
    for (option_name, option_value) in [
        ("listenAddress", "tcp://:22000"),
        ("globalAnnounceEnabled", "false"),
        ("relaysEnabled", "false"),
        ("natEnabled", "false"),
        ("crashReportingEnabled", "false"),
        ("urAccepted", "-1"),
        ("autoUpgradeIntervalH", "0"),
        ("stunKeepaliveStartS", "0"),
        // If the first discovery announcement is missed, the next is sent 30 s later. This setting
        // makes Syncthing connect soon after that announcement.
        ("reconnectionIntervalS", "5"),
    ] {
        host.run_shell(&format!(
            "grep -q '<{option_name}>' st/config.xml && sed -i 's|<{option_name}>[^<]*|<{option_name}>{option_value}|' st/config.xml"
        ));
    }
    let syncthing_device_id =
        host.run_shell(&format!("{syncthing_command} serve --home st --device-id"));
    syncthing_device_id.trim().to_owned()
}

#[test]
fn syncthing_works_without_configuration() {
    // With STMONITORED set, Syncthing starts no second process, which would outlive the first.
    let syncthing_command = format!(
        "env HOME=$PWD STMONITORED=yes {}/usr/bin/syncthing",
        get_tools_directory()
    );
    for tunnel_interface_mode in ALL_TUNNEL_INTERFACE_MODES {
        let [a, _b, _c, d] = &start_four_node_chain(tunnel_interface_mode);
        let [a_id, d_id] = [a, d].map(|host| create_syncthing_identity(host, &syncthing_command));
        // Only `a` dials the address that it discovers. Otherwise both would dial from port 22000
        // at the same moment, and TCP's simultaneous open would produce one connection with two TLS
        // clients.
        let syncthing_peer_configs = [(d, &a_id, "tcp://127.0.0.1:1"), (a, &d_id, "dynamic")];
        let _processes = syncthing_peer_configs.map(|(host, peer_id, device_address)| {
            host.run_shell(&format!(
                "sed -i 's|</configuration>|<device id=\"{peer_id}\"><address>{device_address}</address></device>&|' st/config.xml"
            ));
            host.spawn_background(&format!("{syncthing_command} serve --home st --no-browser --no-upgrade >&2"))
        });
        wait_for_log_text(a, "Using discovery mechanism");
        wait_for_log_text(a, &format!("Established secure connection to {d_id}"));
    }
}

/// Source of a Fast DDS participant with default settings, named by its argument, which prints the
/// names of the participants that it discovers. Debian has no tool that takes part in Fast DDS's
/// default discovery.
const FAST_DDS_PARTICIPANT_SOURCE: &str = r#"
#include <fastdds/dds/domain/DomainParticipantFactory.hpp>
#include <fastdds/dds/domain/DomainParticipantListener.hpp>
#include <iostream>
#include <unistd.h>
using namespace eprosima::fastdds::dds;
using Found = eprosima::fastrtps::rtps::ParticipantDiscoveryInfo;
struct Listener : DomainParticipantListener {
    void on_participant_discovery(DomainParticipant*, Found&& found) override {
        std::cerr << "found " << found.info.m_participantName << std::endl;
    }
};
int main(int, char** arguments) {
    Listener listener;
    DomainParticipantQos qos;
    qos.name(arguments[1]);
    DomainParticipantFactory::get_instance()->create_participant(0, qos, &listener);
    pause();
}
"#;

#[test]
fn fast_dds_discovery_works_without_configuration() {
    let compiler_host = TestHost::new("builder");
    std::fs::write(
        compiler_host.get_file_path("participant.cpp"),
        FAST_DDS_PARTICIPANT_SOURCE,
    )
    .unwrap();
    compiler_host.run_shell("g++ -o participant participant.cpp -lfastrtps -lfastcdr");
    let dds_participant_binary = compiler_host.get_file_path("participant");
    for tunnel_interface_mode in ALL_TUNNEL_INTERFACE_MODES {
        let [a, _b, _c, d] = &start_four_node_chain(tunnel_interface_mode);
        let _processes = [a, d].map(|host| {
            // Fast DDS's other transport is shared memory, which would bypass the mesh, so each
            // host gets its own `/dev/shm`.
            host.run_shell("mount -t tmpfs none /dev/shm");
            host.spawn_background(&format!(
                "{} {}",
                dds_participant_binary.display(),
                host.name
            ))
        });
        wait_for_log_text(a, "found d\n");
        wait_for_log_text(d, "found a\n");
    }
}

/// Starts Avahi with Debian's settings, and with its own D-Bus and host name.
fn start_avahi(host: &TestHost) -> [BackgroundProcess; 2] {
    // The package is only unpacked, so the `avahi` account does not exist and is added here.
    host.run_shell("for file in passwd group; do sed -n 'p; s/^root:/avahi:/p' /etc/$file > $file && mount --bind $file /etc/$file || exit; done");
    host.run_shell("mkdir /run/dbus");
    let mut dbus_daemon = host.spawn_background(
        "dbus-daemon --session --address unix:path=/run/dbus/system_bus_socket --nofork --print-address",
    );
    dbus_daemon.read_line();
    let avahi_daemon = host.spawn_background(&format!(
        "unshare --uts sh -c 'hostname {0} && exec {1}/usr/sbin/avahi-daemon --no-drop-root --no-chroot --file {1}/etc/avahi/avahi-daemon.conf'",
        host.name,
        get_tools_directory()
    ));
    wait_for_log_text(host, "Server startup complete");
    [avahi_daemon, dbus_daemon]
}

#[test]
fn avahi_works_in_lan_mode() {
    let [a, _b, _c, d] = &start_four_node_chain(LanModeSetting::Lan);
    let tools_directory = format!("{}/usr/bin", get_tools_directory());
    let _daemons = [a, d].map(start_avahi);
    let _service = d.spawn_background(&format!(
        "{tools_directory}/avahi-publish --service printer _ipp._tcp 631"
    ));
    let mesh_address = d.get_mesh_ipv4();
    wait_until("the service is found", || {
        capture_stdout(
            a,
            &format!("{tools_directory}/avahi-browse --terminate --resolve --parsable _ipp._tcp"),
        )
        .contains(&format!("d.local;{mesh_address};631"))
    });
    wait_until("the name resolves", || {
        capture_stdout(
            a,
            &format!("{tools_directory}/avahi-resolve -4 --name d.local"),
        )
        .contains(&mesh_address.to_string())
    });
}

#[test]
fn gssdp_discover_finds_minidlna_in_lan_mode() {
    let [a, _b, _c, d] = &start_four_node_chain(LanModeSetting::Lan);
    d.run_shell("mkdir media && printf 'media_dir=%s/media\\ndb_dir=%s\\nlog_dir=%s\\n' $PWD $PWD $PWD > minidlna.conf");
    let _server = d.spawn_background(&format!(
        "{}/usr/sbin/minidlnad -S -f minidlna.conf -P $PWD/minidlna.pid >&2",
        get_tools_directory()
    ));
    let description_url = format!("http://{}:8200/rootDesc.xml", d.get_mesh_ipv4());
    wait_until("the media server is found", || {
        capture_stdout(a, "gssdp-discover --timeout 4").contains(&description_url)
    });
}

#[test]
fn chocolate_doom_finds_server_in_lan_mode() {
    let [a, _b, _c, d] = &start_four_node_chain(LanModeSetting::Lan);
    let command_prefix = "env HOME=$PWD SDL_VIDEODRIVER=dummy /usr/games";
    // A private server does not register with the master server.
    let _server = d.spawn_background(&format!(
        "{command_prefix}/chocolate-server -privateserver >&2"
    ));
    let mesh_address = d.get_mesh_ipv4().to_string();
    wait_until("the game is found", || {
        capture_stdout(a, &format!("{command_prefix}/chocolate-doom -localsearch"))
            .contains(&mesh_address)
    });
}

/// Encodes one event of an LCM log: a sync word, the event number and time, two lengths, the
/// channel and the data.
fn encode_lcm_event(lcm_channel_name: &[u8], event_payload_bytes: &[u8]) -> Vec<u8> {
    let encoded_lengths = [lcm_channel_name, event_payload_bytes]
        .map(|event_field_bytes| (event_field_bytes.len() as u32).to_be_bytes());
    let sync_word = 0xEDA1_DA01_u32.to_be_bytes();
    [
        &sync_word[..],
        &[0; 16],
        &encoded_lengths.concat(),
        lcm_channel_name,
        event_payload_bytes,
    ]
    .concat()
}

#[test]
fn lcm_works_in_lan_mode_with_nonzero_ttl() {
    let [a, _b, _c, d] = &start_four_node_chain(LanModeSetting::Lan);
    let required_program_option = "LCM_DEFAULT_URL=udpm://239.255.76.67:7667?ttl=1";
    let message_payload = b"from the far end";
    std::fs::write(
        a.get_file_path("sent"),
        encode_lcm_event(b"GREETING", message_payload),
    )
    .unwrap();
    let _logger = d.spawn_background("lcm-logger --quiet --flush-interval=1 received");
    wait_until("the message is logged", || {
        a.run_shell(&format!(
            "env '{required_program_option}' lcm-logplayer sent"
        ));
        read_file_or_empty(d, "received").ends_with(message_payload)
    });
}

#[test]
fn uftp_works_with_explicit_interface() {
    let required_program_option = "-I hopvine0";
    let tools_directory = format!("{}/usr/bin", get_tools_directory());
    for tunnel_interface_mode in ALL_TUNNEL_INTERFACE_MODES {
        let [a, _b, _c, d] = &start_four_node_chain(tunnel_interface_mode);
        let sent_file_contents = create_random_file(a);
        d.run_shell("mkdir inbox");
        let _receiver = d.spawn_background(&format!("{tools_directory}/uftpd -d -D $PWD/inbox"));
        traffic::wait_for_stable_tree(&[d], &[], Ipv4Addr::new(230, 4, 4, 1));
        a.run_shell(&format!(
            "timeout {} {tools_directory}/uftp {required_program_option} sent",
            2 * TEST_TIMEOUT.as_secs()
        ));
        wait_until("the complete file has arrived", || {
            read_file_or_empty(d, "inbox/sent") == sent_file_contents
        });
    }
}

#[test]
fn cyclone_dds_works_with_explicit_interface() {
    let required_program_option = r#"CYCLONEDDS_URI='<General><Interfaces><NetworkInterface name="hopvine0"/></Interfaces></General>'"#;
    for tunnel_interface_mode in ALL_TUNNEL_INTERFACE_MODES {
        let [a, _b, _c, d] = &start_four_node_chain(tunnel_interface_mode);
        let _publisher = a.spawn_background(&format!(
            "env {required_program_option} ddsperf pub 20Hz >&2"
        ));
        let _subscriber =
            d.spawn_background(&format!("env {required_program_option} ddsperf sub >&2"));
        // The subscriber prints a total only for a second in which it received samples.
        wait_for_log_text(d, " total ");
    }
}

#[test]
fn udpcast_works_with_explicit_interface() {
    let required_program_option = "--interface hopvine0";
    for tunnel_interface_mode in ALL_TUNNEL_INTERFACE_MODES {
        let [a, _b, _c, d] = &start_four_node_chain(tunnel_interface_mode);
        let sent_file_contents = create_random_file(a);
        let _receiver = d.spawn_background(&format!(
            "udp-receiver {required_program_option} --nokbd --file received"
        ));
        // Without `--nopointopoint`, `udp-sender` would send the file to a single receiver by
        // unicast.
        let _sender = a.spawn_background(&format!(
            "udp-sender {required_program_option} --nokbd --min-receivers 1 --nopointopoint --file sent"
        ));
        wait_until("the complete file has arrived", || {
            read_file_or_empty(d, "received") == sent_file_contents
        });
    }
}
