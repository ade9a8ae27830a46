//! File and socket access in which root follows no link that another user could have created.
//!
//! A path is resolved one component at a time, through open directory descriptors, so nothing can
//! be replaced between the check and the use. Root follows a symbolic link only if root owns it and
//! no other user could have put it there. Other users follow links as usual, because that gives
//! them no extra privilege.

use std::ffi::{OsStr, OsString};
use std::fs::{File, Permissions};
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{self, AT_FDCWD, AtFlags, OFlag};
use nix::sys::stat::{self, FchmodatFlags, FileStat, Mode};
use nix::unistd::{self, UnlinkatFlags};

use crate::os::{DIRECTORY_SEARCH_FLAG, get_open_file_path};

/// The permission bits of a file that contains secrets.
pub const PRIVATE_FILE_MODE: u32 = 0o600;
pub const PUBLIC_FILE_MODE: u32 = 0o644;
const DIRECTORY_MODE: u32 = 0o755;
/// The maximum number of symbolic links followed in one path, which is the same as Linux's.
const MAX_SYMLINKS: usize = 40;

/// A resolved path: a name within an open directory.
struct ResolvedPathEntry {
    parent_directory_fd: OwnedFd,
    entry_name: OsString,
    /// The entry's path, with the symbolic links that were followed expanded.
    expanded_path: PathBuf,
    /// Whether the entry is one of `/proc`'s magic links to an open file, which only the kernel can
    /// follow.
    is_magic_link: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum PathResolutionMode {
    /// Resolve to the last component itself, even if it is a symbolic link.
    NoFollow,
    Follow,
    /// Follows symbolic links, and creates any missing directories.
    CreateDirectories,
}

fn to_mode(mode_bits: u32) -> Mode {
    Mode::from_bits_truncate(mode_bits as libc::mode_t)
}

fn build_untrusted_link_error(symlink_path: &Path) -> io::Error {
    io::Error::other(format!(
        "{} is a link that another user could have made, so root does not follow it. Remove it, or give the real path",
        symlink_path.display()
    ))
}

impl ResolvedPathEntry {
    fn resolve_path(file_path: &Path, path_resolve_mode: PathResolutionMode) -> io::Result<Self> {
        let mut remaining_path_components: Vec<OsString> =
            file_path.iter().rev().map(OsStr::to_owned).collect();
        let start_directory_fd = fcntl::openat(
            AT_FDCWD,
            ".",
            DIRECTORY_SEARCH_FLAG | OFlag::O_CLOEXEC,
            Mode::empty(),
        );
        // An absolute path needs no access to the working directory.
        let start_directory_fd = start_directory_fd.or_else(|error| {
            if file_path.is_absolute() {
                fcntl::open("/", DIRECTORY_SEARCH_FLAG | OFlag::O_CLOEXEC, Mode::empty())
            } else {
                Err(error)
            }
        })?;
        let mut resolved_entry = Self {
            parent_directory_fd: start_directory_fd,
            entry_name: ".".into(),
            expanded_path: PathBuf::new(),
            is_magic_link: false,
        };
        let mut symlink_count = 0;
        while let Some(path_component) = remaining_path_components.pop() {
            resolved_entry.expanded_path.push(&path_component);
            resolved_entry.entry_name = path_component;
            resolved_entry.is_magic_link = false;
            if remaining_path_components.is_empty()
                && path_resolve_mode == PathResolutionMode::NoFollow
            {
                break;
            }
            if let Some(link_target) = resolved_entry.read_link()? {
                symlink_count += 1;
                if symlink_count > MAX_SYMLINKS {
                    return Err(Errno::ELOOP.into());
                }
                resolved_entry.expanded_path.pop();
                remaining_path_components
                    .extend(Path::new(&link_target).iter().rev().map(OsStr::to_owned));
            } else if !remaining_path_components.is_empty()
                || path_resolve_mode == PathResolutionMode::CreateDirectories
            {
                resolved_entry.enter_directory(path_resolve_mode)?;
            }
        }
        Ok(resolved_entry)
    }

    fn read_stat(&self) -> nix::Result<FileStat> {
        stat::fstatat(
            &self.parent_directory_fd,
            self.entry_name.as_os_str(),
            AtFlags::AT_SYMLINK_NOFOLLOW,
        )
    }

    /// Returns whether root is operating in a directory in which another user can create entries.
    /// In a sticky directory, such as `/tmp`, other users cannot replace an entry that root owns;
    /// `is_owned_by_root` says whether this entry is one.
    fn is_in_untrusted_directory(&self, is_owned_by_root: bool) -> io::Result<bool> {
        let directory_stat = stat::fstat(&self.parent_directory_fd)?;
        let is_writable_by_others = directory_stat.st_mode & (libc::S_IWGRP | libc::S_IWOTH) != 0;
        let is_sticky_protected = is_owned_by_root && directory_stat.st_mode & libc::S_ISVTX != 0;
        Ok(unistd::geteuid().is_root()
            && (directory_stat.st_uid != 0 || is_writable_by_others && !is_sticky_protected))
    }

    /// Returns the link's target if this entry is a symbolic link that the caller must follow.
    /// Fails if the link is untrusted.
    fn read_link(&mut self) -> io::Result<Option<OsString>> {
        let Some(link_stat) = self
            .read_stat()
            .ok()
            .filter(|entry_stat| entry_stat.st_mode & libc::S_IFMT == libc::S_IFLNK)
        else {
            return Ok(None);
        };
        if unistd::geteuid().is_root() && link_stat.st_uid != 0
            || self.is_in_untrusted_directory(true)?
        {
            return Err(build_untrusted_link_error(&self.expanded_path));
        }
        self.is_magic_link = stat::stat("/proc/self")
            .is_ok_and(|procfs_file_stat| procfs_file_stat.st_dev == link_stat.st_dev);
        Ok((!self.is_magic_link)
            .then(|| fcntl::readlinkat(&self.parent_directory_fd, self.entry_name.as_os_str()))
            .transpose()?)
    }

    fn enter_directory(&mut self, path_resolve_mode: PathResolutionMode) -> io::Result<()> {
        if path_resolve_mode == PathResolutionMode::CreateDirectories
            && self.read_stat() == Err(Errno::ENOENT)
        {
            stat::mkdirat(
                &self.parent_directory_fd,
                self.entry_name.as_os_str(),
                to_mode(DIRECTORY_MODE),
            )?;
            stat::fchmod(
                self.open_descriptor(OFlag::O_DIRECTORY, 0)?,
                to_mode(DIRECTORY_MODE),
            )?;
        }
        self.parent_directory_fd =
            self.open_descriptor(DIRECTORY_SEARCH_FLAG | OFlag::O_DIRECTORY, 0)?;
        Ok(())
    }

    fn open_descriptor(&self, open_flags: OFlag, mode_bits: u32) -> io::Result<OwnedFd> {
        let symlink_follow_flag = if self.is_magic_link {
            OFlag::empty()
        } else {
            OFlag::O_NOFOLLOW
        };
        Ok(fcntl::openat(
            &self.parent_directory_fd,
            self.entry_name.as_os_str(),
            open_flags | symlink_follow_flag | OFlag::O_CLOEXEC,
            to_mode(mode_bits),
        )?)
    }

    fn open_file(&self, open_flags: OFlag, mode_bits: u32) -> io::Result<File> {
        let file = File::from(self.open_descriptor(open_flags, mode_bits)?);
        self.reject_untrusted_hard_link(&file)?;
        Ok(file)
    }

    /// Fails if `file` has several hard links and another user could have created this one, which
    /// is as dangerous as a symbolic link.
    fn reject_untrusted_hard_link(&self, file: &impl AsFd) -> io::Result<()> {
        let file_stat = stat::fstat(file)?;
        let directory_stat = stat::fstat(&self.parent_directory_fd)?;
        let has_multiple_hard_links =
            file_stat.st_nlink > 1 && file_stat.st_mode & libc::S_IFMT != libc::S_IFDIR;
        let belongs_to_directory_owner =
            file_stat.st_uid == directory_stat.st_uid && file_stat.st_uid != 0;
        if has_multiple_hard_links
            && !belongs_to_directory_owner
            && self.is_in_untrusted_directory(false)?
        {
            Err(build_untrusted_link_error(&self.expanded_path))
        } else {
            Ok(())
        }
    }

    fn remove_entry(&self) -> io::Result<()> {
        Ok(unistd::unlinkat(
            &self.parent_directory_fd,
            self.entry_name.as_os_str(),
            UnlinkatFlags::NoRemoveDir,
        )?)
    }

    fn recreate_file(&self, mode_bits: u32) -> io::Result<File> {
        self.remove_entry().ok();
        let file = self.open_file(
            OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_EXCL,
            PRIVATE_FILE_MODE,
        )?;
        file.set_permissions(Permissions::from_mode(mode_bits))?;
        Ok(file)
    }

    fn get_sibling(&self, sibling_file_name: OsString) -> io::Result<Self> {
        Ok(Self {
            parent_directory_fd: self.parent_directory_fd.try_clone()?,
            expanded_path: self.expanded_path.with_file_name(&sibling_file_name),
            entry_name: sibling_file_name,
            is_magic_link: false,
        })
    }

    fn rename_to(&self, destination_directory_entry: &Self) -> io::Result<()> {
        Ok(fcntl::renameat(
            &self.parent_directory_fd,
            self.entry_name.as_os_str(),
            &destination_directory_entry.parent_directory_fd,
            destination_directory_entry.entry_name.as_os_str(),
        )?)
    }
}

/// Returns whether an entry exists at `file_path`. Fails if that cannot be determined.
pub fn exists(file_path: &Path) -> io::Result<bool> {
    match ResolvedPathEntry::resolve_path(file_path, PathResolutionMode::NoFollow)
        .and_then(|resolved_entry| Ok(resolved_entry.read_stat()?))
    {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        result => result.map(|_| true),
    }
}

pub fn open(file_path: &Path) -> io::Result<File> {
    ResolvedPathEntry::resolve_path(file_path, PathResolutionMode::Follow)?
        .open_file(OFlag::O_RDONLY, 0)
}

pub fn read(file_path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    open(file_path)?.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Reads a file whose contents are acted on with privilege. Fails unless the effective user owns
/// it.
pub fn read_if_owned(file_path: &Path) -> io::Result<Vec<u8>> {
    let mut file = open(file_path)?;
    if file.metadata()?.uid() != unistd::geteuid().as_raw() {
        return Err(io::Error::other("it belongs to another user"));
    }
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Opens or creates a file for writing, without truncating it.
pub fn open_or_create(file_path: &Path, mode_bits: u32) -> io::Result<File> {
    ResolvedPathEntry::resolve_path(file_path, PathResolutionMode::Follow)?
        .open_file(OFlag::O_WRONLY | OFlag::O_CREAT, mode_bits)
}

/// Opens a private file for appending. Any other entry at `file_path` is replaced, because another
/// user could have created it in order to read it.
pub fn open_append(file_path: &Path) -> io::Result<File> {
    let resolved_entry = ResolvedPathEntry::resolve_path(file_path, PathResolutionMode::NoFollow)?;
    let is_private_file = |file_stat: FileStat| {
        file_stat.st_mode & libc::S_IFMT == libc::S_IFREG
            && file_stat.st_mode & 0o077 == 0
            && file_stat.st_nlink == 1
            && file_stat.st_uid == unistd::geteuid().as_raw()
    };
    let existing_file = resolved_entry
        .open_file(OFlag::O_WRONLY | OFlag::O_NONBLOCK, 0)
        .ok()
        .filter(|file| stat::fstat(file).is_ok_and(is_private_file));
    let file = existing_file.map_or_else(|| resolved_entry.recreate_file(PRIVATE_FILE_MODE), Ok)?;
    fcntl::fcntl(&file, fcntl::FcntlArg::F_SETFL(OFlag::O_APPEND))?;
    Ok(file)
}

/// Opens or creates an output file that the user specified, and truncates it.
pub fn create(file_path: &Path, mode_bits: u32) -> io::Result<File> {
    let file = open_or_create(file_path, mode_bits)?;
    if file.metadata()?.is_file() {
        file.set_len(0)?;
    }
    Ok(file)
}

pub fn write(file_path: &Path, bytes: &[u8]) -> io::Result<()> {
    create(file_path, PUBLIC_FILE_MODE)?.write_all(bytes)
}

/// Creates a new file at `file_path`, replacing any existing entry.
pub fn recreate_file(file_path: &Path, mode_bits: u32) -> io::Result<File> {
    ResolvedPathEntry::resolve_path(file_path, PathResolutionMode::NoFollow)?
        .recreate_file(mode_bits)
}

/// Replaces a file atomically, so that a crash at any point leaves either the old or the new
/// contents. The new file gets `mode_bits`.
pub fn replace_atomically(file_path: &Path, bytes: &[u8], mode_bits: u32) -> io::Result<()> {
    replace_file_atomically(
        &ResolvedPathEntry::resolve_path(file_path, PathResolutionMode::NoFollow)?,
        bytes,
        mode_bits,
    )
}

/// Atomically replaces a file that the user maintains, preserving its mode and any symbolic link to
/// it. If `file_contains_secret` is true, only its owner keeps access.
pub fn replace_preserving_mode(
    file_path: &Path,
    bytes: &[u8],
    file_contains_secret: bool,
) -> io::Result<()> {
    let resolved_entry = ResolvedPathEntry::resolve_path(file_path, PathResolutionMode::Follow)?;
    let existing_metadata = resolved_entry
        .open_file(OFlag::O_RDONLY, 0)
        .and_then(|file| file.metadata());
    replace_file_atomically(
        &resolved_entry,
        bytes,
        existing_metadata.map_or(PUBLIC_FILE_MODE, |existing_metadata| {
            existing_metadata.mode() & 0o777
        }) & if file_contains_secret {
            PRIVATE_FILE_MODE
        } else {
            0o777
        },
    )
}

fn replace_file_atomically(
    resolved_entry: &ResolvedPathEntry,
    bytes: &[u8],
    mode_bits: u32,
) -> io::Result<()> {
    let temporary_directory_entry = resolved_entry.get_sibling(
        Path::new(&resolved_entry.entry_name)
            .with_extension("new")
            .into(),
    )?;
    let write_and_rename = || {
        let mut file = temporary_directory_entry.recreate_file(mode_bits)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        temporary_directory_entry.rename_to(resolved_entry)?;
        File::from(
            resolved_entry
                .get_sibling(".".into())?
                .open_descriptor(OFlag::O_RDONLY, 0)?,
        )
        .sync_all()
    };
    write_and_rename().inspect_err(|_| {
        let _ = temporary_directory_entry.remove_entry();
    })
}

/// Removes the group's and other users' access to an existing file.
pub fn make_private(file_path: &Path) -> io::Result<()> {
    let file = open(file_path)?;
    match file.metadata()?.mode() & 0o777 {
        mode_bits if mode_bits & 0o077 == 0 => Ok(()),
        mode_bits => file.set_permissions(Permissions::from_mode(mode_bits & 0o700)),
    }
}

pub fn remove(file_path: &Path) -> io::Result<()> {
    ResolvedPathEntry::resolve_path(file_path, PathResolutionMode::NoFollow)?.remove_entry()
}

pub fn rename(rename_source_path: &Path, destination_path: &Path) -> io::Result<()> {
    ResolvedPathEntry::resolve_path(rename_source_path, PathResolutionMode::NoFollow)?.rename_to(
        &ResolvedPathEntry::resolve_path(destination_path, PathResolutionMode::NoFollow)?,
    )
}

/// Creates a directory and its missing parents, readable by all users.
pub fn create_directory(directory_path: &Path) -> io::Result<()> {
    ResolvedPathEntry::resolve_path(directory_path, PathResolutionMode::CreateDirectories).map(drop)
}

/// Binds a socket at `socket_file_path`, replacing any existing entry, and lets any user connect.
/// The umask is not changed, because it belongs to the whole process, which may be a program that
/// embeds a node.
pub(super) fn listen(socket_file_path: &Path) -> io::Result<UnixListener> {
    let resolved_entry =
        ResolvedPathEntry::resolve_path(socket_file_path, PathResolutionMode::NoFollow)?;
    resolved_entry.remove_entry().ok();
    let socket_path = get_open_file_path(
        &resolved_entry.parent_directory_fd,
        resolved_entry
            .expanded_path
            .parent()
            .unwrap_or(socket_file_path),
    )
    .join(&resolved_entry.entry_name);
    let control_listener = UnixListener::bind(socket_path)?;
    stat::fchmodat(
        &resolved_entry.parent_directory_fd,
        resolved_entry.entry_name.as_os_str(),
        to_mode(0o666),
        FchmodatFlags::NoFollowSymlink,
    )?;
    Ok(control_listener)
}

pub(super) fn connect(socket_file_path: &Path) -> io::Result<UnixStream> {
    let resolved_entry =
        ResolvedPathEntry::resolve_path(socket_file_path, PathResolutionMode::Follow)?;
    #[cfg(target_os = "linux")]
    {
        let socket_file = resolved_entry.open_file(OFlag::O_PATH, 0)?;
        // The entry could have become a symbolic link since it was resolved, in which case `O_PATH`
        // opened the link itself.
        if socket_file.metadata()?.is_symlink() {
            return Err(build_untrusted_link_error(&resolved_entry.expanded_path));
        }
        UnixStream::connect(get_open_file_path(
            &socket_file,
            &resolved_entry.expanded_path,
        ))
    }
    #[cfg(not(target_os = "linux"))]
    UnixStream::connect(resolved_entry.expanded_path)
}
