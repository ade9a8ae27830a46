//! The data path: sending and receiving frames over one link, with retransmission, resequencing,
//! fragmentation and segmentation.

pub mod acks;
pub mod buffer_pool;
pub mod fragment;
pub mod inbound;
pub mod outbound;
pub mod outbox;
pub mod resequencer;
pub mod retransmit;
pub mod segmentation;
pub mod sender;
