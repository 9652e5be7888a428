//! The FTP server of 10.9.3.4 (RFC 959, 2428 and 3659): one flat folder with the volume's files.
//!
//! libunftp 0.24 cannot serve here. The standard demands 550 for RNFR and RNTO, but libunftp answers 350 to RNFR of an
//! existing file and always 450 to RNTO, and has no hook for either. It also takes only a tokio `TcpStream` and hides
//! the data socket, which rules out our own network stack and `sendfile`.

mod compat;
mod conformance;
mod control;
mod data;
mod listing;
mod reply;
mod session;
mod transfer;
mod volume_folder;

use std::ops::RangeInclusive;
use std::sync::Arc;

use rmm_device::{Device, Dialect, Media, Uploads};
use rmm_net::{Admission, Listener};

pub use compat::*;
use session::Session;

#[derive(Clone, Debug)]
pub struct Settings {
    pub user: String,
    pub password: String,
    /// Lets `anonymous` and `ftp` log in with any password, to download only.
    pub anonymous: bool,
    /// The ports for passive mode, where a firewall needs to know them.
    pub passive_ports: Option<RangeInclusive<u16>>,
}

impl Default for Settings {
    fn default() -> Self {
        let (user, password) = rmm_wire::FTP_LOGIN;
        Self { user: user.into(), password: password.into(), anonymous: false, passive_ports: None }
    }
}

/// The FTP server, with the parts of the module that it uses.
pub struct Server {
    media: Arc<Media>,
    uploads: Arc<Uploads>,
    module_settings: Arc<rmm_device::Settings>,
    greeting: String,
    settings: Settings,
}

impl Server {
    pub fn new(device: &Device, settings: Settings) -> Self {
        let id = device.identity();
        Self {
            media: device.media.clone(),
            uploads: device.uploads.clone(),
            module_settings: device.settings.clone(),
            greeting: format!("{} {} is ready.", id.product, id.serial),
            settings,
        }
    }

    fn has_dialect(&self, dialect: Dialect) -> bool {
        self.media.simulated().has_dialect(dialect)
    }

    /// Serves FTP connections for ever.
    pub async fn serve(self, listener: Listener, admission: Admission) {
        let server = Arc::new(self);
        let handle = |stream| {
            let server = server.clone();
            async move { Session::new(&stream, &server).run().await }
        };
        listener.serve("ftp", admission, b"421 Too many connections.\r\n", handle).await;
    }
}
