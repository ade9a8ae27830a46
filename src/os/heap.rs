//! Returns freed heap memory to the operating system.

/// Releases glibc's free heap pages. glibc retains freed blocks that lie below a live one, and its
/// `mmap` threshold rises above the size of a connection's buffers. The other systems' allocators
/// release such blocks automatically.
pub fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `malloc_trim` has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}
