//! Names that were released and have since moved. They keep working, and nothing of ours uses them.
#![allow(deprecated)]

use std::sync::Arc;

use rmm_device::Device;
use rmm_net::{Admission, Listener};

use crate::{Server, Settings};

#[deprecated = "use `Server`"]
#[doc(hidden)]
pub async fn serve(listener: Listener, admission: Admission, device: Arc<Device>, settings: Settings) {
    Server::new(&device, settings).serve(listener, admission).await;
}

#[deprecated = "use `rmm_wire::FTP_LOGIN`"]
#[doc(hidden)]
pub const STANDARD_LOGIN: (&str, &str) = rmm_wire::FTP_LOGIN;
