//! The parts of the macOS installation that can be checked on Linux.

use std::process::Command;

use serde_json::{Value, json};

#[test]
fn launchd_job_is_disabled_by_default_and_restarts_only_on_failure() {
    let python_script =
        "import json, plistlib, sys; print(json.dumps(plistlib.loads(sys.argv[1].encode())))";
    let python_output = Command::new("/usr/bin/python3")
        .args([
            "-c",
            python_script,
            include_str!("../../packaging/hopvine.plist"),
        ])
        .output()
        .unwrap();
    assert!(python_output.status.success(), "{python_output:?}");
    let launchd_job: Value = serde_json::from_slice(&python_output.stdout).unwrap();
    assert_eq!(launchd_job["Disabled"], true);
    assert_eq!(launchd_job["RunAtLoad"], true);
    assert_eq!(launchd_job["KeepAlive"], json!({"SuccessfulExit": false}));
    // Only a job that runs as root is exempt from the Local Network permission.
    assert_eq!(launchd_job.get("UserName"), None);
    // `os::macos::service` replaces the label, program arguments and log path to derive the launchd
    // job of each additional network.
    assert_eq!(launchd_job["Label"], "hopvine");
    assert_eq!(
        launchd_job["ProgramArguments"],
        json!(["/usr/local/bin/hopvine", "run"])
    );
    assert_eq!(launchd_job["StandardErrorPath"], "/var/log/hopvine.log");
}

#[test]
fn macos_install_steps_clear_quarantine_attribute_before_extraction() {
    let install_guide = include_str!("../../docs/getting-started.md");
    let install_commands = install_guide
        .lines()
        .filter(|line| line.ends_with("-darwin-arm64.tar.gz"));
    let install_command_prefixes: Vec<&str> = install_commands
        .filter_map(|line| line.split(" hopvine-").next())
        .collect();
    assert_eq!(
        install_command_prefixes,
        ["shasum -a 256", "xattr -c", "tar -xzf"]
    );
}
