//! Tests that no output contains a password, however the input was mistyped.

use crate::lab::*;

/// Two substrings that every password in these tests contains. Neither substring may appear in any
/// output.
const PASSWORD_SUBSTRINGS: [&str; 2] = ["s3cr", "3tpw"];

#[track_caller]
fn assert_hides_password(host: &TestHost, shell_script: &str) {
    let script_output = host.run_shell(&format!("{{ {shell_script}; }} 2>&1; true"));
    assert!(
        !script_output.is_empty()
            && !PASSWORD_SUBSTRINGS
                .iter()
                .any(|part| script_output.contains(part)),
        "`{shell_script}` printed:\n{script_output}"
    );
}

#[test]
fn commands_never_print_passwords() {
    let host = &TestHost::new("a");
    host.run_hopvine("init home --name a");
    for url in [
        "wss://ana:s3cr3tpw@hub.example.org/vpn",
        "wss://ana:s3cr,@/ 3tpw@hub.example.org",
        "ana:s3cr,3tpw@hub.example.org",
        "socks5://ana:s3cr3tpw@proxy:1080",
    ] {
        for arguments in [
            "set peers 'URL'",
            "set peers '[\"URL\"]'",
            "set websocket_url 'URL'",
            "set socks_listen 'URL'",
            "set listen_port 'URL'",
            "set exit_node 'URL'",
            "set proxy = 'URL'",
            "set 'proxy=URL' 1",
            "get 'URL'",
            "invite --endpoint 'URL'",
            "join 7-a-b --peer='URL'",
            "ping 'URL'",
        ] {
            assert_hides_password(host, &format!("hopvine {}", arguments.replace("URL", url)));
        }
    }
}

#[test]
fn config_file_password_appears_in_no_log_or_report() {
    let host = &TestHost::new("a");
    host.run_hopvine("init home --name a");
    let report_commands = "hopvine reload; hopvine status; hopvine status --json; hopvine get; hopvine get --json; \
        hopvine doctor --json; hopvine set relay true; cat node/daemon.log";
    for config_text in [
        "peers = [\"wss://ana:s3cr3tpw@hub.example.org\"]",
        "peers = \"wss://ana:s3cr3tpw@hub.example.org\"",
        "websocket_url = \"wss://ana:s3cr 3tpw@hub.example.org\"",
        "proxy = http://ana:s3cr3tpw@proxy",
        "proxy = [\"http://ana:s3cr3tpw@proxy\"]",
        "interface = \"http://ana:s3cr3tpw@proxy\"",
        "proxy = \"http://ana:s3cr3tpw@proxy\"",
    ] {
        std::fs::write(host.node_directory.join("config.toml"), config_text).unwrap();
        assert_hides_password(host, report_commands);
    }
    std::fs::write(
        host.node_directory.join("config.toml"),
        "peers = [\"wss://ana:s3cr3tpw@hub\"]",
    )
    .unwrap();
    assert_hides_password(
        host,
        "hopvine down; hopvine up; hopvine doctor; cat node/daemon.log",
    );
}
