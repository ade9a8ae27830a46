//! A group chat on a multicast group, with no server and no root.
//!
//! ```sh
//! cargo run --example chat -- /tmp/ana ana           # creates a network, and prints an invite
//! cargo run --example chat -- /tmp/ben ben INVITE    # joins it
//! ```
//!
//! Each line of standard input goes to every other member that runs the chat.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use hopvine::{Event, Node, NodeBuilder};
use tokio::sync::mpsc;

const CHAT_GROUP: Ipv4Addr = Ipv4Addr::new(239, 77, 0, 1);
const CHAT_PORT: u16 = 7700;

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let node = match &arguments[..] {
        [directory, name] => {
            let node = NodeBuilder::new(directory)
                .member_name(name)
                .create_network("chat")
                .await?;
            let invite = node.create_invite(10, Duration::from_secs(3600)).await?;
            println!("* invite: {invite}");
            node
        }
        [directory, name, invite] => {
            NodeBuilder::new(directory)
                .member_name(name)
                .join_network(invite)
                .await?
        }
        _ => return Err(io::Error::other("usage: chat DIRECTORY NAME [INVITE]")),
    };
    run_chat(&node).await?;
    node.stop().await
}

/// Sends input lines to the chat group and prints received messages, until standard input ends.
async fn run_chat(node: &Node) -> io::Result<()> {
    let socket = node.bind_udp(CHAT_PORT).await?;
    socket.join_group(CHAT_GROUP).await?;
    let mut events = node.subscribe_to_events();
    let mut input_lines = spawn_input_reader();
    let mut names_by_address = HashMap::new();
    let mut buffer = vec![0; 65_536];
    loop {
        tokio::select! {
            line = input_lines.recv() => match line {
                Some(line) => socket.send_to(line.as_bytes(), (CHAT_GROUP, CHAT_PORT)).await?,
                None => return Ok(()),
            },
            result = socket.recv_from(&mut buffer) => {
                // The mesh authenticates the source address, so it identifies the sender.
                let (length, source) = result?;
                let sender_name = names_by_address.get(&source.ip()).cloned();
                let text = String::from_utf8_lossy(&buffer[..length]);
                // Control characters are replaced, because a terminal would execute them.
                let text = text.replace(char::is_control, " ");
                println!("{}: {text}", sender_name.unwrap_or_else(|| source.ip().to_string()));
            }
            Some(event) = events.next_event() => {
                if let Event::MemberAdded(member) | Event::MemberChanged(member) = event {
                    println!("* {} is at {}", member.name, member.ipv4);
                    names_by_address.insert(IpAddr::V4(member.ipv4), member.name.to_string());
                }
            }
        }
    }
}

fn spawn_input_reader() -> mpsc::Receiver<String> {
    let (sender, receiver) = mpsc::channel(16);
    std::thread::spawn(move || {
        let mut lines = io::stdin().lines().map_while(Result::ok);
        lines.try_for_each(|line| sender.blocking_send(line))
    });
    receiver
}
