//! Detects that a listening socket's file has been removed or replaced.

use std::path::Path;

/// Returns once `socket_path` no longer refers to the file that it referred to at the time of the
/// call.
#[cfg(unix)]
pub async fn wait_until_socket_replaced(socket_path: &Path) {
    use std::os::unix::fs::MetadataExt;

    /// Polling interval on a system without inotify, or when the user's inotify instances are
    /// exhausted.
    const POLL_INTERVAL: std::time::Duration = std::time::Duration::from_secs(2);

    let read_file_id = || {
        let file_metadata = socket_path.symlink_metadata().ok()?;
        Some((file_metadata.dev(), file_metadata.ino()))
    };
    let original_file_id = read_file_id();
    let is_file_replaced = || original_file_id.is_none() || read_file_id() != original_file_id;
    #[cfg(target_os = "linux")]
    wait_with_inotify(socket_path, is_file_replaced).await.ok();
    while !is_file_replaced() {
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

#[cfg(target_os = "linux")]
async fn wait_with_inotify(
    socket_path: &Path,
    is_file_replaced: impl Fn() -> bool,
) -> anyhow::Result<()> {
    use std::os::fd::AsFd;

    use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

    let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC)?;
    // The listener keeps the inode alive, so an unlink shows only as a change of the link count.
    inotify.add_watch(
        socket_path,
        AddWatchFlags::IN_ATTRIB | AddWatchFlags::IN_MOVE_SELF,
    )?;
    if let Some(directory) = socket_path.parent() {
        // `IN_ATTRIB` on the file is delivered before its name is removed, and `IN_DELETE` on the
        // directory afterwards.
        inotify.add_watch(
            directory,
            AddWatchFlags::IN_DELETE | AddWatchFlags::IN_MOVE_SELF,
        )?;
    }
    let inotify_fd = inotify.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` keeps the same descriptor open for its whole lifetime.
    let async_fd = unsafe { tokio::io::unix::AsyncFd::register(inotify_fd) }?;
    while !is_file_replaced() {
        async_fd.readable().await?.clear_ready();
        while inotify.read_events().is_ok() {}
    }
    Ok(())
}

/// Never returns, because a Windows named pipe has no file that could be removed.
#[cfg(windows)]
pub async fn wait_until_socket_replaced(_path: &Path) {
    std::future::pending().await
}
