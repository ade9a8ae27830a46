//! The Wintun adapter. It cannot be polled together with the sockets, so a separate thread waits on
//! it and wakes the event loop.

use std::cell::Cell;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, ensure};
use tun_rs::{InterruptEvent, SyncDevice};

use super::{get_interface_index, ip_helper, resolver};
use crate::api::error_report::ErrorReport;
use crate::api::remedy::RemedyAction;
use crate::ip::inbox::CoalescingSupport;
use crate::ip::offload::OffloadMetadata;
use crate::os::TunOptions;

pub const READ_BUFFER_LEN: usize = u16::MAX as usize;
pub(super) const WINTUN_LIBRARY_NAME: &str = "wintun.dll";
const WINTUN_RING_BYTES: u32 = 4 << 20;

pub struct Tun {
    /// The adapter, or `None` once it has been closed.
    wintun_device: Option<Arc<SyncDevice>>,
    /// Whether the Wintun session has ended. Disabling the adapter ends it permanently, even if the
    /// adapter is enabled again.
    has_session_ended: Cell<bool>,
    pub name: String,
    pub index: u32,
    pub coalescing: CoalescingSupport,
    wait_thread: Option<(Arc<InterruptEvent>, JoinHandle<()>)>,
}

/// Returns the path of the Wintun library beside this program. Only that copy is loaded, with no
/// search.
pub(super) fn get_wintun_library_path() -> io::Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(WINTUN_LIBRARY_NAME))
}

pub fn check_tun_available() -> anyhow::Result<()> {
    let library_path = get_wintun_library_path()?;
    ensure!(
        library_path.exists(),
        "{} is missing. Unpack the whole zip, and run the program from there",
        library_path.display()
    );
    Ok(())
}

impl Tun {
    /// Creates the adapter. If no name is given, it uses the first free one of `hopvine0`,
    /// `hopvine1` and so on.
    pub fn create(
        TunOptions {
            name: interface_name,
            mac_address: requested_mac_address,
            node: node_id,
            ..
        }: TunOptions<'_>,
    ) -> anyhow::Result<Self> {
        check_tun_available()?;
        ensure!(
            requested_mac_address.is_none(),
            "Wintun has no Ethernet for `lan_mode`"
        );
        let is_interface_name_free =
            |interface_name: &String| get_interface_index(interface_name).is_none();
        let find_free_interface_name = || {
            (0..u16::MAX)
                .map(|interface_name_suffix| format!("hopvine{interface_name_suffix}"))
                .find(is_interface_name_free)
        };
        let interface_name = interface_name
            .map(str::to_owned)
            .or_else(find_free_interface_name)
            .unwrap_or_default();
        ensure!(
            is_interface_name_free(&interface_name),
            ErrorReport::new(format!(
                "an interface called {interface_name} exists already"
            ))
            .with_action(
                "choose another name",
                RemedyAction::set_config("interface", "NAME")
            )
        );
        // Windows keeps a network profile for each GUID, so a node always uses the same GUID.
        let adapter_guid = crate::crypto::hash_truncated(
            "adapter",
            &[&node_id.0.to_be_bytes(), interface_name.as_bytes()],
        );
        let wintun_device = tun_rs::DeviceBuilder::new()
            .name(&interface_name)
            .description("Hopvine")
            .device_guid(u128::from_be_bytes(adapter_guid))
            .wintun_file(get_wintun_library_path()?.to_string_lossy().into_owned())
            .ring_capacity(WINTUN_RING_BYTES)
            .enable(true)
            .build_sync()
            .context("cannot create the Wintun adapter")?;
        let interface_index = wintun_device.if_index()?;
        ip_helper::wait_for_interface(interface_index)
            .context("the adapter's IPv4 interface did not appear")?;
        if let Err(error) = resolver::disable_multicast_lookups(adapter_guid) {
            tracing::warn!("cannot turn LLMNR and NetBIOS off on {interface_name}: {error}");
        }
        Ok(Self {
            wintun_device: Some(Arc::new(wintun_device)),
            has_session_ended: Cell::new(false),
            name: interface_name,
            index: interface_index,
            coalescing: CoalescingSupport::default(),
            wait_thread: None,
        })
    }

    fn get_device(&self) -> io::Result<&Arc<SyncDevice>> {
        self.wintun_device
            .as_ref()
            .ok_or(io::ErrorKind::NotConnected.into())
    }

    /// Removes the adapter. Its name and GUID cannot be reused until then.
    pub fn close(&mut self) {
        if let Some((stop_event, wait_thread)) = self.wait_thread.take()
            && stop_event.trigger().is_ok()
        {
            wait_thread.join().ok();
        }
        self.wintun_device = None;
    }

    pub fn register_with_poller(
        &mut self,
        _registry: &mio::Registry,
        waker: &Arc<mio::Waker>,
        _token: mio::Token,
    ) -> io::Result<()> {
        if self.wait_thread.is_some() {
            return Ok(());
        }
        let stop_event = Arc::new(InterruptEvent::new()?);
        let wintun_wait_loop = {
            let wintun_device = self.get_device()?.clone();
            let stop_event = stop_event.clone();
            let waker = waker.clone();
            // Each wait resets the driver's event, which the driver signals again for every new
            // packet.
            move || {
                while wintun_device.wait_readable_intr(&stop_event).is_ok()
                    && !stop_event.is_trigger()
                    && waker.wake().is_ok()
                {}
            }
        };
        self.wait_thread = Some((
            stop_event,
            std::thread::Builder::new()
                .name("wintun".to_owned())
                .spawn(wintun_wait_loop)?,
        ));
        Ok(())
    }

    /// Returns whether the adapter has been removed or disabled. Renaming it has no effect, because
    /// it is identified by its index.
    pub fn is_removed(&self) -> bool {
        self.wintun_device.is_none()
            || self.has_session_ended.get()
            || ip_helper::is_interface_removed(self.index)
    }

    pub fn rename(&mut self, _name: &str) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Returns false: Wintun never supports offloads, so their absence is not reported as a
    /// fallback.
    pub fn lacks_offloads(&self) -> bool {
        false
    }

    pub fn set_offloads(&mut self, _offloads: bool) -> io::Result<()> {
        Ok(())
    }

    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> io::Result<(&'a mut [u8], OffloadMetadata)> {
        let packet_len = self.get_device()?.try_recv(buffer).inspect_err(|error| {
            // Wintun reports `ERROR_HANDLE_EOF`, or `ERROR_INVALID_DATA` for a corrupt ring.
            if error.kind() != io::ErrorKind::WouldBlock {
                self.has_session_ended.set(true);
            }
        })?;
        Ok((&mut buffer[..packet_len], OffloadMetadata::default()))
    }

    /// Writes `packet`. Fails with `Unsupported` if it still needs segmentation or a checksum.
    pub fn write(
        &self,
        _link_header: &[u8],
        packet: &[u8],
        offload_metadata: OffloadMetadata,
    ) -> io::Result<()> {
        if offload_metadata == OffloadMetadata::default() {
            self.get_device()?.try_send(packet).map(drop)
        } else {
            Err(io::ErrorKind::Unsupported.into())
        }
    }
}

impl Drop for Tun {
    fn drop(&mut self) {
        self.close();
    }
}
