//! A test host that boots Debian with systemd, on a temporary overlay file system, with the .deb
//! installed.

use std::cell::RefCell;
use std::path::PathBuf;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::lab::*;

pub struct BootedMachine {
    nspawn_process: RefCell<Option<BackgroundProcess>>,
    test_host: TestHost,
}

impl std::ops::Deref for BootedMachine {
    type Target = TestHost;

    fn deref(&self) -> &TestHost {
        &self.test_host
    }
}

impl BootedMachine {
    pub fn new(host_name: &str) -> Self {
        let test_host = TestHost::new(host_name);
        let tools_directory = get_tools_directory();
        let deb_path = std::env::var("HOPVINE_DEB").expect("run this with `scripts/test-machines`");
        test_host.run_shell(&format!(
            "mkdir disk root && mount -t tmpfs none disk && mkdir disk/upper disk/work \
             && mount -t overlay -o lowerdir={tools_directory}/machine,upperdir=disk/upper,workdir=disk/work none root \
             && cp '{deb_path}' root/hopvine.deb && cp \"$HOPVINE_RELEASED\" root/released \
             && printf '127.0.0.1 localhost\\n127.0.1.1 {host_name}\\n' > root/etc/hosts && echo {host_name} > root/etc/hostname \
             && ln -sf ../run/systemd/resolve/stub-resolv.conf root/etc/resolv.conf \
             && mount -t cgroup2 none /sys/fs/cgroup"
        ));
        let booted_machine = Self {
            nspawn_process: RefCell::default(),
            test_host,
        };
        booted_machine.boot_system();
        booted_machine.run_shell("dpkg --no-triggers --force-unsafe-io --install /hopvine.deb");
        booted_machine
    }

    fn get_cgroup_path(&self) -> PathBuf {
        let scratch_directory = self.get_file_path("");
        PathBuf::from("/sys/fs/cgroup").join(scratch_directory.file_name().unwrap())
    }

    pub fn boot_system(&self) {
        let tools_directory = get_tools_directory();
        let cgroup_path = self.get_cgroup_path();
        let scratch_directory = self.get_file_path("");
        let nspawn_process = self.spawn_background(&format!(
            "sh -c 'mkdir -p {cgroup_path:?} && echo $$ > {cgroup_path:?}/cgroup.procs && exec \"$@\"' sh \
             env LD_LIBRARY_PATH=$(echo {tools_directory}/usr/lib/*/systemd | tr ' ' :) SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1 SYSTEMD_NSPAWN_API_VFS_WRITABLE=network \
             {tools_directory}/usr/bin/systemd-nspawn --boot --directory root --machine {} --register=no --keep-unit --link-journal=no --resolv-conf=off \
             --timezone=off --console=passive --network-namespace-path=/proc/self/ns/net --capability=CAP_NET_ADMIN \
             --bind=/dev/net/tun --bind={scratch_directory:?}:/mnt:norbind >&2",
            self.name
        ));
        let container_pid = nspawn_process.0.id();
        let init_pid = wait_for_value("systemd starts", || {
            let child_pids = std::fs::read_to_string(format!(
                "/proc/{container_pid}/task/{container_pid}/children"
            ))
            .ok()?;
            let is_init_process = |child_pid: &&str| {
                std::fs::read_to_string(format!("/proc/{child_pid}/comm"))
                    .is_ok_and(|process_name| process_name == "systemd\n")
            };
            child_pids
                .split_whitespace()
                .find(is_init_process)?
                .parse()
                .ok()
        });
        self.nspawn_process.replace(Some(nspawn_process));
        self.set_init_pid(Some(init_pid));
        wait_until("the system is up", || {
            self.command_succeeds("systemctl is-active multi-user.target")
        });
    }

    /// Simulates a power cut: the kernel keeps only the links and the configuration that the test
    /// gave them.
    pub fn power_off(&self) {
        self.kill_container();
        leak_matrix::clear_kernel_state(self);
    }

    fn kill_container(&self) {
        if let Some(init_pid) = self.set_init_pid(None) {
            kill(Pid::from_raw(init_pid as i32), Signal::SIGKILL).ok();
        }
        if let Some(mut nspawn_process) = self.nspawn_process.take() {
            nspawn_process.0.wait().ok();
        }
        self.capture_output(&format!(
            "find {:?} -depth -type d -delete",
            self.get_cgroup_path()
        ));
    }

    pub fn reboot(&self) {
        self.power_off();
        self.boot_system();
    }

    /// Returns a dump of the routes, policy rules, forwarding settings, firewall and resolver
    /// configuration.
    pub fn dump_network_settings(&self) -> String {
        self.test_host.dump_network_settings()
            + &self.run_shell("resolvectl dns; resolvectl domain; resolvectl llmnr")
    }

    /// Asserts that `status` warns with `expected_warning` and that `doctor` suggests
    /// `expected_command`, then runs the suggested remedy exactly as printed.
    #[track_caller]
    pub fn apply_doctor_remedy(&self, expected_warning: &str, expected_command: &str) {
        wait_until("status warns", || {
            self.get_warnings().contains(expected_warning)
        });
        let doctor_output = self.capture_output("hopvine doctor");
        let doctor_text = String::from_utf8_lossy(&doctor_output.stdout);
        let mut lines_from_firewall_failure = doctor_text
            .lines()
            .skip_while(|line| !line.starts_with("FAIL  firewall"));
        let remedy_command = lines_from_firewall_failure
            .find_map(|line| line.trim().strip_prefix("$ "))
            .unwrap_or_default();
        assert!(
            doctor_output.status.code() == Some(1) && remedy_command.contains(expected_command),
            "{doctor_text}"
        );
        self.run_shell(remedy_command);
        assert!(
            !self.get_warnings().contains("firewall"),
            "after {remedy_command}: {}",
            self.capture_output("hopvine doctor").stdout.escape_ascii()
        );
    }
}

impl Drop for BootedMachine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let diagnostic_output = self
                .capture_output("journalctl -n 30 -u 'hopvine*'; hopvine status; ip rule")
                .stdout;
            eprintln!(
                "---- machine {}\n{}",
                self.name,
                String::from_utf8_lossy(&diagnostic_output)
            );
        }
        self.kill_container();
    }
}
