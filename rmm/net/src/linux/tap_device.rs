//! A TAP device, whose frames the user-space stack reads and writes.

use std::io;

use tokio::io::unix::AsyncFd;

pub(crate) struct Tap(AsyncFd<tun_tap::Iface>);

impl Tap {
    /// Opens the device `name`, and makes it if need be.
    pub fn open(name: &str) -> io::Result<Self> {
        let tap = tun_tap::Iface::without_packet_info(name, tun_tap::Mode::Tap)?;
        tap.set_non_blocking()?;
        Ok(Self(super::watch::register_for_reading(tap)?))
    }

    pub fn send(&self, frame: &[u8]) -> io::Result<usize> {
        self.0.get_ref().send(frame)
    }

    /// Never waits.
    pub fn receive(&self, frame: &mut [u8]) -> io::Result<usize> {
        self.0.get_ref().recv(frame)
    }

    /// Waits for new frames. The caller must then receive until there is none left.
    pub async fn wait_for_frames(&self) -> io::Result<()> {
        self.0.readable().await?.clear_ready();
        Ok(())
    }
}
