//! Tests `set`, and config files as users write them.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use crate::lab::*;

#[test]
fn concurrent_set_commands_all_take_effect() {
    let host = TestHost::new("a");
    host.run_hopvine("init home --name a --no-up");
    for (daemon_state, link_capacity) in [("stopped", "1M"), ("running", "2M")] {
        host.run_shell(&format!(
            "seq 24 | xargs -P 24 -I N hopvine set capacity.ethN {link_capacity}"
        ));
        let expected_capacities: serde_json::Map<_, _> = (1..=24)
            .map(|interface_name_suffix| {
                (format!("eth{interface_name_suffix}"), json!(link_capacity))
            })
            .collect();
        assert_eq!(
            host.run_hopvine_json("get")["capacity"],
            json!(expected_capacities),
            "{daemon_state}"
        );
        host.run_hopvine("up");
    }
}

#[test]
fn interface_name_may_contain_spaces() {
    let host = TestHost::new("a");
    host.run_hopvine("init home --name a");
    for config_key in ["ignore_interfaces", "radio_interfaces"] {
        host.run_hopvine(&format!(
            "set {config_key} 'Ethernet 2, Wi-Fi 2,vEthernet (WSL)*,以太网'"
        ));
        assert_eq!(
            host.run_hopvine_json("get")[config_key],
            json!(["Ethernet 2", "Wi-Fi 2", "vEthernet (WSL)*", "以太网"])
        );
    }
    host.assert_command_fails(
        "hopvine set radio_interfaces 'w*n0'",
        1,
        "is not an interface name",
    );
}

#[test]
fn config_file_accepts_same_values_as_set() {
    let host = TestHost::new("a");
    host.run_hopvine("init home --name a --no-up");
    let config_text = "listen_port = \"26957\"\nrelay = \"No\"\n[routing]\nmetric = \"HOPS\"\n";
    std::fs::write(host.node_directory.join("config.toml"), config_text).unwrap();
    host.run_hopvine("up");
    host.run_hopvine("set names off");
    let config_json = host.run_hopvine_json("get");
    assert_eq!(
        [
            &config_json["listen_port"],
            &config_json["relay"],
            &config_json["routing"]["metric"],
            &config_json["names"]
        ],
        [&json!(26957), &json!(false), &json!("hops"), &json!(false)]
    );
}

#[test]
fn config_containing_password_is_made_private() {
    let host = TestHost::new("a");
    host.run_hopvine("init home --name a");
    let config_path = host.node_directory.join("config.toml");
    for (config_text, expected_mode) in [
        (
            "# Owner: ana@example.org\nproxy = \"http://127.0.0.1:3128\"",
            0o644,
        ),
        ("proxy = \"http://ana:secret@127.0.0.1:3128\"", 0o600),
        ("# proxy = \"ana:secret@127.0.0.1:3128\"", 0o600),
        ("peers = [\"wss://ana:secret@hub.example\"", 0o600),
    ] {
        std::fs::write(&config_path, config_text).unwrap();
        std::fs::set_permissions(&config_path, PermissionsExt::from_mode(0o644)).unwrap();
        host.capture_output("hopvine reload");
        let file_mode = config_path.metadata().unwrap().permissions().mode() & 0o777;
        assert_eq!(file_mode, expected_mode, "{config_text}");
        assert_eq!(std::fs::read_to_string(&config_path).unwrap(), config_text);
    }
}
