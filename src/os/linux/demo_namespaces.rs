//! Temporary network namespaces for `hopvine demo`.
//!
//! Everything runs inside one PID namespace and one mount namespace, so however the demo exits, the
//! kernel terminates its daemons and frees their interfaces and files.

use std::fs::File;
use std::io;
use std::net::Ipv4Addr;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::Context;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use rtnetlink::{Handle, LinkBridge, LinkUnspec, LinkVeth};

/// Makes the next child of this process the first process of new PID, mount and network namespaces.
/// If this process lacks the privilege for that, it first becomes root in a new user namespace. No
/// other thread may have started.
pub fn isolate_child_process(child_command: &mut Command) -> anyhow::Result<()> {
    let uid = nix::unistd::geteuid();
    let gid = nix::unistd::getegid();
    let namespace_flags =
        CloneFlags::CLONE_NEWPID | CloneFlags::CLONE_NEWNS | CloneFlags::CLONE_NEWNET;
    if unshare(namespace_flags).is_err() {
        let enter_user_namespace = || -> anyhow::Result<()> {
            unshare(namespace_flags | CloneFlags::CLONE_NEWUSER)?;
            std::fs::write("/proc/self/setgroups", "deny")?;
            std::fs::write("/proc/self/uid_map", format!("0 {uid} 1"))?;
            Ok(std::fs::write("/proc/self/gid_map", format!("0 {gid} 1"))?)
        };
        enter_user_namespace()
            .context("this system does not allow user namespaces. Run the demo with sudo")?;
    }
    // SAFETY: `prctl` is async-signal-safe, and the closure does nothing else.
    unsafe {
        child_command.pre_exec(|| {
            nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)
                .map_err(io::Error::from)
        })
    };
    Ok(())
}

/// Mounts a tmpfs over the directory `path`, visible only in this mount namespace.
pub fn mount_private_directory(mount_point: &Path) -> anyhow::Result<()> {
    let null_mount_argument = None::<&str>;
    mount(
        null_mount_argument,
        "/",
        null_mount_argument,
        MsFlags::MS_REC | MsFlags::MS_PRIVATE,
        null_mount_argument,
    )?;
    mount(
        Some("tmpfs"),
        mount_point,
        Some("tmpfs"),
        MsFlags::empty(),
        null_mount_argument,
    )
    .with_context(|| format!("cannot mount a private {}", mount_point.display()))
}

pub struct NetworkNamespace(File);

impl NetworkNamespace {
    pub fn new() -> anyhow::Result<Self> {
        let create_namespace = || -> anyhow::Result<File> {
            unshare(CloneFlags::CLONE_NEWNET)?;
            Ok(File::open("/proc/thread-self/ns/net")?)
        };
        let network_namespace = Self(run_on_new_thread(create_namespace)?);
        network_namespace.configure_with_netlink(async |netlink_handle| {
            Ok(netlink_handle
                .link()
                .set(LinkUnspec::new_with_ifindex(1).up().build())
                .execute()
                .await?)
        })?;
        Ok(network_namespace)
    }

    /// Runs `namespace_operation` on a thread inside this namespace. The sockets that it opens and
    /// the processes that it starts belong to the namespace.
    pub fn run_inside<T: Send>(
        &self,
        namespace_operation: impl FnOnce() -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        run_on_new_thread(|| {
            setns(&self.0, CloneFlags::CLONE_NEWNET)?;
            namespace_operation()
        })
    }

    fn configure_with_netlink(
        &self,
        namespace_operation: impl AsyncFnOnce(&Handle) -> anyhow::Result<()> + Send,
    ) -> anyhow::Result<()> {
        self.run_inside(|| {
            tokio::runtime::Builder::new_current_thread()
                .enable_io()
                .build()?
                .block_on(async {
                    let (netlink_connection, netlink_handle, _) = rtnetlink::new_connection()?;
                    tokio::spawn(netlink_connection);
                    namespace_operation(&netlink_handle).await
                })
        })
    }

    /// Creates a bridge in this namespace, and a veth pair to each of `hosts`. The host's end is
    /// called `bridge_switch_name` and gets the given address in a /24.
    pub fn add_switch(
        &self,
        bridge_switch_name: &str,
        namespaces_and_addresses: [(&Self, Ipv4Addr); 2],
    ) -> anyhow::Result<()> {
        self.configure_with_netlink(async |netlink_handle| {
            Ok(netlink_handle
                .link()
                .add(
                    LinkBridge::new(format!("{bridge_switch_name}-hub"))
                        .up()
                        .build(),
                )
                .execute()
                .await?)
        })?;
        for (port_index, (host_namespace, host_ip)) in
            namespaces_and_addresses.into_iter().enumerate()
        {
            self.configure_with_netlink(async |netlink_handle| {
                let switch_port_name = format!("{bridge_switch_name}-{port_index}");
                netlink_handle
                    .link()
                    .add(LinkVeth::new(&switch_port_name, bridge_switch_name).build())
                    .execute()
                    .await?;
                let bridge_port_link_builder = LinkUnspec::new_with_name(&switch_port_name)
                    .controller(get_interface_index(&format!("{bridge_switch_name}-hub"))?)
                    .up();
                netlink_handle
                    .link()
                    .set(bridge_port_link_builder.build())
                    .execute()
                    .await?;
                Ok(netlink_handle
                    .link()
                    .set(
                        LinkUnspec::new_with_name(bridge_switch_name)
                            .setns_by_fd(host_namespace.0.as_raw_fd())
                            .build(),
                    )
                    .execute()
                    .await?)
            })?;
            host_namespace.configure_with_netlink(async |netlink_handle| {
                netlink_handle
                    .address()
                    .add_ip(get_interface_index(bridge_switch_name)?, host_ip.into(), 24)
                    .execute()
                    .await?;
                Ok(netlink_handle
                    .link()
                    .set(LinkUnspec::new_with_name(bridge_switch_name).up().build())
                    .execute()
                    .await?)
            })?;
        }
        Ok(())
    }

    /// Stops the bridge of the switch `bridge_switch_name` from forwarding. The interfaces of both
    /// hosts keep their carrier, so neither host is notified.
    pub fn disconnect_switch(&self, bridge_switch_name: &str) -> anyhow::Result<()> {
        self.configure_with_netlink(async |netlink_handle| {
            Ok(netlink_handle
                .link()
                .set(
                    LinkUnspec::new_with_name(format!("{bridge_switch_name}-0"))
                        .nocontroller()
                        .build(),
                )
                .execute()
                .await?)
        })
    }
}

fn get_interface_index(interface_name: &str) -> nix::Result<u32> {
    nix::net::if_::if_nametoindex(interface_name)
}

fn run_on_new_thread<T: Send>(thread_body: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|thread_scope| {
        thread_scope
            .spawn(thread_body)
            .join()
            .unwrap_or_else(|panic_payload| std::panic::resume_unwind(panic_payload))
    })
}
