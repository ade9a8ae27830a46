//! An in-memory duplex pipe between the packet thread and a task in the same process. It replaces
//! the kernel socket of a proxied stream, and has the same end-of-stream and reset semantics.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use tokio::io::ReadBuf;

/// The capacity of the pipe in each direction.
const PIPE_CAPACITY_BYTES: usize = 64 * 1024;

#[derive(Default)]
struct PipeBuffer {
    queued_data: VecDeque<u8>,
    /// Whether the writer has ended the stream after `bytes`.
    is_write_closed: bool,
    /// The task that waits to read or write this buffer.
    task_waker: Option<Waker>,
}

impl PipeBuffer {
    /// Appends as much of `bytes` as fits in the buffer, and returns the number of bytes appended.
    fn push_bytes(&mut self, bytes: &[u8]) -> usize {
        let appended_len = bytes
            .len()
            .min(PIPE_CAPACITY_BYTES - self.queued_data.len());
        self.queued_data.extend(&bytes[..appended_len]);
        appended_len
    }

    fn suspend_task<T>(&mut self, cx: &Context<'_>) -> Poll<T> {
        self.task_waker = Some(cx.waker().clone());
        Poll::Pending
    }

    fn wake_task(&mut self) {
        if let Some(waker) = self.task_waker.take() {
            waker.wake();
        }
    }
}

#[derive(Default)]
struct PipeState {
    outbound_buffer: PipeBuffer,
    inbound_buffer: PipeBuffer,
    /// Whether the remote TCP peer has acknowledged all data from `outbound_buffer` after the
    /// program shut down writing.
    is_outbound_acknowledged: bool,
    is_device_end_dropped: bool,
    is_program_end_dropped: bool,
    /// The callback that schedules the stream for polling on the packet thread.
    readiness_callback: Option<Box<dyn Fn() + Send>>,
    /// Whether `readiness_callback` has been called since the stream was last scheduled.
    is_readiness_pending: bool,
}

impl PipeState {
    fn notify_device(&mut self) {
        if let Some(readiness_callback) = &self.readiness_callback
            && !std::mem::replace(&mut self.is_readiness_pending, true)
        {
            readiness_callback();
        }
    }
}

#[derive(Clone, Default)]
struct SharedPipe(Arc<Mutex<PipeState>>);

impl SharedPipe {
    fn lock_state(&self) -> MutexGuard<'_, PipeState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The packet thread's end of a pipe, whose methods behave like those of a non-blocking socket.
pub struct DevicePipeEnd(SharedPipe);

/// The end of a pipe that the in-process application task reads and writes.
pub struct ProgramPipeEnd(SharedPipe);

pub fn create_pipe() -> (DevicePipeEnd, ProgramPipeEnd) {
    let shared_pipe = SharedPipe::default();
    (
        DevicePipeEnd(shared_pipe.clone()),
        ProgramPipeEnd(shared_pipe),
    )
}

impl DevicePipeEnd {
    pub fn set_readiness_callback(&self, readiness_callback: impl Fn() + Send + 'static) {
        self.0.lock_state().readiness_callback = Some(Box::new(readiness_callback));
    }

    pub fn rearm_readiness(&self) {
        self.0.lock_state().is_readiness_pending = false;
    }

    pub fn is_program_end_dropped(&self) -> bool {
        self.0.lock_state().is_program_end_dropped
    }

    pub fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let outbound_buffer = &mut self.0.lock_state().outbound_buffer;
        if outbound_buffer.queued_data.is_empty() && !outbound_buffer.is_write_closed {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        outbound_buffer.wake_task();
        outbound_buffer.queued_data.read(buffer)
    }

    pub fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let mut pipe_state = self.0.lock_state();
        if pipe_state.is_program_end_dropped {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        pipe_state.inbound_buffer.wake_task();
        match pipe_state.inbound_buffer.push_bytes(bytes) {
            0 => Err(io::ErrorKind::WouldBlock.into()),
            written_len => Ok(written_len),
        }
    }

    pub fn shut_down_write(&self) {
        let inbound_buffer = &mut self.0.lock_state().inbound_buffer;
        inbound_buffer.is_write_closed = true;
        inbound_buffer.wake_task();
    }

    /// Records that the remote TCP peer has acknowledged all data, which completes the program's
    /// pending `poll_shutdown`.
    pub fn confirm_delivery(&self) {
        let mut pipe_state = self.0.lock_state();
        pipe_state.is_outbound_acknowledged = true;
        pipe_state.outbound_buffer.wake_task();
    }
}

impl Drop for DevicePipeEnd {
    fn drop(&mut self) {
        let mut pipe_state = self.0.lock_state();
        pipe_state.is_device_end_dropped = true;
        pipe_state.readiness_callback = None;
        pipe_state.outbound_buffer.wake_task();
        pipe_state.inbound_buffer.wake_task();
    }
}

impl ProgramPipeEnd {
    pub fn poll_read(&self, cx: &Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let mut pipe_state = self.0.lock_state();
        if pipe_state.inbound_buffer.queued_data.is_empty()
            && !pipe_state.inbound_buffer.is_write_closed
        {
            if pipe_state.is_device_end_dropped {
                return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
            }
            return pipe_state.inbound_buffer.suspend_task(cx);
        }
        let inbound_byte_queue = &mut pipe_state.inbound_buffer.queued_data;
        let was_full = inbound_byte_queue.len() == PIPE_CAPACITY_BYTES;
        let (contiguous_bytes, _) = inbound_byte_queue.as_slices();
        let read_len = contiguous_bytes.len().min(buffer.remaining());
        buffer.put_slice(&contiguous_bytes[..read_len]);
        inbound_byte_queue.drain(..read_len);
        if was_full {
            pipe_state.notify_device();
        }
        Poll::Ready(Ok(()))
    }

    pub fn poll_write(&self, cx: &Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let mut pipe_state = self.0.lock_state();
        if pipe_state.outbound_buffer.is_write_closed {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        if pipe_state.is_device_end_dropped {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        let written_len = pipe_state.outbound_buffer.push_bytes(bytes);
        if written_len == 0 && !bytes.is_empty() {
            return pipe_state.outbound_buffer.suspend_task(cx);
        }
        pipe_state.notify_device();
        Poll::Ready(Ok(written_len))
    }

    /// Ends the outgoing stream, and completes once the remote end has acknowledged its data.
    pub fn poll_shutdown(&self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        let mut pipe_state = self.0.lock_state();
        if pipe_state.is_outbound_acknowledged {
            return Poll::Ready(Ok(()));
        }
        if pipe_state.is_device_end_dropped {
            return Poll::Ready(Err(io::ErrorKind::ConnectionReset.into()));
        }
        if !std::mem::replace(&mut pipe_state.outbound_buffer.is_write_closed, true) {
            pipe_state.notify_device();
        }
        pipe_state.outbound_buffer.suspend_task(cx)
    }
}

impl Drop for ProgramPipeEnd {
    fn drop(&mut self) {
        let mut pipe_state = self.0.lock_state();
        pipe_state.is_program_end_dropped = true;
        pipe_state.outbound_buffer.is_write_closed = true;
        pipe_state.notify_device();
    }
}
