//! Uses inotify to detect changes to the hosts file and the resolver configuration.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;

const DEBOUNCE_DELAY: std::time::Duration = std::time::Duration::from_millis(500);
const WATCHED_RESOLVER_FILES: [&str; 3] = ["hosts", "resolv.conf", "no-stub-resolv.conf"];

pub async fn watch_resolver_files(change_notifier: Arc<Notify>) -> anyhow::Result<()> {
    let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?;
    let write_watch_flags = AddWatchFlags::IN_CLOSE_WRITE;
    inotify.add_watch("/etc", write_watch_flags | AddWatchFlags::IN_MOVED_TO)?;
    // A watch on the directory gets no events for a file that is a symbolic link or a mount, so
    // these files are watched directly.
    inotify
        .add_watch(&crate::os::get_hosts_file_path(), write_watch_flags)
        .ok();
    inotify
        .add_watch("/etc/resolv.conf", write_watch_flags)
        .ok();
    // These directories list the upstream DNS servers behind a local stub resolver. The routing
    // decisions in the address map depend on those servers.
    for directory in ["/run/systemd/resolve", "/run/NetworkManager"] {
        inotify
            .add_watch(directory, write_watch_flags | AddWatchFlags::IN_MOVED_TO)
            .ok();
    }
    let inotify_fd: OwnedFd = inotify.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` keeps one descriptor open for as long as it lives.
    let async_fd = unsafe { AsyncFd::register(inotify_fd) }?;
    loop {
        async_fd.readable().await?.clear_ready();
        while let Ok(inotify_events) = inotify.read_events() {
            let mut changed_file_names = inotify_events
                .into_iter()
                .map(|inotify_event| inotify_event.name);
            if changed_file_names.any(|changed_file_name| {
                changed_file_name.is_none_or(|changed_file_name| {
                    WATCHED_RESOLVER_FILES
                        .iter()
                        .any(|watched_file_name| changed_file_name == *watched_file_name)
                })
            }) {
                change_notifier.notify_one();
                // The daemon's writes, even failed ones, trigger events too, so this delay prevents
                // a busy loop.
                tokio::time::sleep(DEBOUNCE_DELAY).await;
            }
        }
    }
}
