//! Runs `examples/chat.rs` as an unprivileged user.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::Stdio;
use std::sync::mpsc;

use crate::lab::*;

struct ChatProcess {
    child_process: BackgroundProcess,
    output_lines: mpsc::Receiver<String>,
}

impl ChatProcess {
    fn spawn(host: &TestHost, invite_text: &str) -> Self {
        let program_path = Path::new(HOPVINE_BINARY).with_file_name("examples/chat");
        assert!(
            program_path.exists(),
            "{program_path:?} is missing: `tests/run` builds it"
        );
        host.run_shell(&format!(
            "install -d -o 1234 -g 1234 home && : > bin/chat && mount --bind '{}' bin/chat",
            program_path.display()
        ));
        let mut chat_command = host.build_command(&format!(
            "exec setpriv --reuid 1234 --regid 1234 --clear-groups chat home {} {invite_text}",
            host.name
        ));
        let mut child_process = chat_command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let (line_sender, output_lines) = mpsc::channel();
        let mut stdout_lines = BufReader::new(child_process.stdout.take().unwrap()).lines();
        std::thread::spawn(move || {
            stdout_lines.try_for_each(|line| line_sender.send(line.ok()?).ok())
        });
        Self {
            child_process: BackgroundProcess(child_process),
            output_lines,
        }
    }

    fn send_line(&self, line: &str) {
        writeln!(self.child_process.0.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    /// Skips output until a line starts with `line_prefix`, and returns the rest of that line.
    #[track_caller]
    fn wait_for_line(&self, line_prefix: &str) -> String {
        loop {
            let line = self
                .output_lines
                .recv_timeout(TEST_TIMEOUT)
                .expect(line_prefix);
            if let Some(rest_of_line) = line.strip_prefix(line_prefix) {
                return rest_of_line.to_owned();
            }
        }
    }
}

#[test]
fn chat_example_delivers_lines_over_three_hops_without_root() {
    let hosts = create_hosts(["ana", "ben", "cy", "dee"]);
    connect_in_chain(&hosts.each_ref());
    let initial_network_settings = hosts[0].dump_network_settings();
    let mut chat_processes = vec![ChatProcess::spawn(&hosts[0], "")];
    let invite_text = chat_processes[0].wait_for_line("* invite: ");
    for host in &hosts[1..] {
        let chat_process = ChatProcess::spawn(host, &invite_text);
        chat_process.wait_for_line("* ana is at ");
        chat_processes.push(chat_process);
    }
    chat_processes[0].wait_for_line("* dee is at ");

    // The `hopvine` commands work on an embedded node's directory.
    for host in &hosts {
        host.run_shell("ln -s home node");
    }
    let hosts = hosts.each_ref();
    traffic::wait_for_stable_tree(&hosts, &hosts, [239, 77, 0, 1]);
    assert_eq!(hosts[0].list_neighbours(), ["ben"]);
    assert_eq!(hosts[3].list_neighbours(), ["cy"]);
    let long_line = "grüße ".repeat(500);
    for (sender_index, chat_message) in [(0, "hello"), (3, "hello to you"), (0, &long_line)] {
        chat_processes[sender_index].send_line(chat_message);
        for receiver_process_index in (0..chat_processes.len())
            .filter(|receiver_process_index| *receiver_process_index != sender_index)
        {
            let line_prefix = format!("{}: ", hosts[sender_index].name);
            assert_eq!(
                chat_processes[receiver_process_index].wait_for_line(&line_prefix),
                chat_message
            );
        }
    }

    let child_process = &mut chat_processes[0].child_process.0;
    let proc_status_text =
        std::fs::read_to_string(format!("/proc/{}/status", child_process.id())).unwrap();
    let read_status_bitmask = |proc_status_field_label| {
        let bitmask_hex = proc_status_text
            .lines()
            .find_map(|line| line.strip_prefix(proc_status_field_label));
        u64::from_str_radix(bitmask_hex.unwrap().trim(), 16).unwrap()
    };
    assert_eq!(read_status_bitmask("CapEff:"), 0);
    for signal_number in [libc::SIGHUP, libc::SIGINT, libc::SIGTERM, libc::SIGUSR2] {
        assert_eq!(
            read_status_bitmask("SigCgt:") >> (signal_number - 1) & 1,
            0,
            "signal {signal_number}"
        );
    }
    assert_eq!(hosts[0].dump_network_settings(), initial_network_settings);
    child_process.stdin = None;
    assert!(child_process.wait().unwrap().success());
}
