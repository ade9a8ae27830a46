//! The TCP socket to a local program, and the copying of data between it and a TCP socket in the
//! mesh.

use std::io;

use smoltcp::socket::tcp::{RecvError, Socket};

use super::program_socket::ProgramSocket;
use super::proxy::MAX_PROXY_REQUEST_BYTES;
use crate::ip::tcp::try_close_send_half;

/// The limit on reads in one call of `discard_input`, so that a program that keeps sending cannot
/// stall the event loop.
const MAX_DISCARD_READS: usize = 64;

pub struct LocalTcpSocket {
    pub program_socket: ProgramSocket,
    /// Bytes read from the program that have not been parsed or forwarded yet.
    pub input_buffer: Vec<u8>,
    /// Bytes to write to the program before any others.
    pub output_buffer: Vec<u8>,
    /// The total number of bytes read and written so far.
    transferred_byte_count: u64,
    may_be_readable: bool,
    is_read_closed: bool,
    is_write_closed: bool,
}

/// Converts a `WouldBlock` error to `Ok(None)`.
fn map_would_block_to_none(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}

impl LocalTcpSocket {
    pub fn new(program_socket: ProgramSocket) -> Self {
        let socket = Self {
            program_socket,
            input_buffer: Vec::new(),
            output_buffer: Vec::new(),
            transferred_byte_count: 0,
            may_be_readable: true,
            is_read_closed: false,
            is_write_closed: false,
        };
        // The socket resets on close by default, so that an interrupted connection, even after a
        // crash, does not look like one that ended normally.
        socket.program_socket.set_reset_on_close(true);
        socket
    }

    pub fn byte_count(&self) -> u64 {
        self.transferred_byte_count
    }

    pub fn is_read_closed(&self) -> bool {
        self.is_read_closed
    }

    pub fn is_write_closed(&self) -> bool {
        self.is_write_closed
    }

    pub fn handle_readiness(&mut self) {
        self.program_socket.rearm_readiness();
        self.may_be_readable = true;
    }

    /// Sends a FIN after the bytes written so far.
    pub fn shut_down_write(&mut self) {
        if !std::mem::replace(&mut self.is_write_closed, true) {
            // The linger option is set first, because XNU rejects socket options once both
            // directions are shut down.
            self.program_socket.set_reset_on_close(false);
            self.program_socket.shut_down_write();
        }
    }

    /// Reads into `buffer` and returns the length read, which is 0 if the socket is not ready or
    /// has reached end of stream.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if !self.may_be_readable || self.is_read_closed || buffer.is_empty() {
            return Ok(0);
        }
        let bytes_read = map_would_block_to_none(self.program_socket.read(buffer))?;
        self.may_be_readable = bytes_read.is_some();
        if bytes_read == Some(0) {
            self.is_read_closed = true;
            self.program_socket.enable_keepalive();
        }
        self.transferred_byte_count += bytes_read.unwrap_or(0) as u64;
        Ok(bytes_read.unwrap_or(0))
    }

    /// Writes `bytes` and returns the length written, which is 0 if the socket is not ready.
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if bytes.is_empty() {
            return Ok(0);
        }
        let bytes_written = map_would_block_to_none(self.program_socket.write(bytes))?.unwrap_or(0);
        self.transferred_byte_count += bytes_written as u64;
        Ok(bytes_written)
    }

    /// Reads once into `input_buffer`, up to a total of [`MAX_PROXY_REQUEST_BYTES`]. Returns
    /// whether any bytes were read.
    pub fn fill_input_buffer(&mut self) -> io::Result<bool> {
        let mut buffer = [0; MAX_PROXY_REQUEST_BYTES];
        let bytes_read =
            self.read(&mut buffer[..MAX_PROXY_REQUEST_BYTES - self.input_buffer.len()])?;
        self.input_buffer.extend_from_slice(&buffer[..bytes_read]);
        Ok(bytes_read > 0)
    }

    /// Reads and discards the program's data, for at most [`MAX_DISCARD_READS`] reads.
    pub fn discard_input(&mut self) -> io::Result<()> {
        for _ in 0..MAX_DISCARD_READS {
            self.input_buffer.clear();
            if !self.fill_input_buffer()? {
                break;
            }
        }
        Ok(())
    }

    /// Writes as much of `output_buffer` as possible. Returns whether all of it has been written.
    pub fn flush_output_buffer(&mut self) -> io::Result<bool> {
        let mut pending_output = std::mem::take(&mut self.output_buffer);
        while let bytes_written @ 1.. = self.write(&pending_output)? {
            pending_output.drain(..bytes_written);
        }
        self.output_buffer = pending_output;
        Ok(self.output_buffer.is_empty())
    }

    /// Copies `input_buffer`, then the local program's further bytes and its FIN, to `mesh_socket`,
    /// until the send buffer of `mesh_socket` is full.
    pub fn copy_to_mesh(&mut self, mesh_socket: &mut Socket<'_>) -> io::Result<()> {
        let bytes_sent = mesh_socket.send_slice(&self.input_buffer).unwrap_or(0);
        self.input_buffer.drain(..bytes_sent);
        while self.input_buffer.is_empty() && mesh_socket.can_send() {
            let result = mesh_socket.send(|buffer| {
                let result = self.read(buffer);
                (*result.as_ref().unwrap_or(&0), result)
            });
            if result.map_err(|_| io::ErrorKind::NotConnected)?? == 0 {
                break;
            }
        }
        if self.input_buffer.is_empty() && self.is_read_closed {
            try_close_send_half(mesh_socket);
        }
        Ok(())
    }

    /// Copies `output_buffer`, then the bytes and the FIN that `mesh_socket` has received, to the
    /// program.
    pub fn copy_from_mesh(&mut self, mesh_socket: &mut Socket<'_>) -> io::Result<()> {
        while !self.is_write_closed && self.flush_output_buffer()? {
            let result = mesh_socket.recv(|bytes| {
                let result = self.write(bytes);
                (*result.as_ref().unwrap_or(&0), result)
            });
            match result {
                Err(RecvError::Finished) => self.shut_down_write(),
                Err(RecvError::InvalidState) => return Err(io::ErrorKind::ConnectionReset.into()),
                Ok(Ok(1..)) => {}
                Ok(result) => return result.map(drop),
            }
        }
        Ok(())
    }
}
