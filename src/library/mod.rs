//! The public library: a node in the caller's process, and its sockets.

mod builder;
mod device;
mod node;
mod tcp;
mod udp;

pub use builder::NodeBuilder;
pub use node::Node;
pub use tcp::{TcpListener, TcpStream};
pub use udp::UdpSocket;
