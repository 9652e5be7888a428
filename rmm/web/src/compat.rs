//! Deprecated names from earlier releases. They still work, but this project does not use them.
#![allow(deprecated)]

use std::sync::Arc;

use rmm_faults::Injector;
use rmm_net::{Admission, Listener};

use crate::{Appliance, Panel, Settings};

#[deprecated = "use `Panel`"]
#[doc(hidden)]
pub async fn serve(listener: Listener, admission: Admission, injector: Arc<Injector>, settings: Settings) {
    let device_source = injector.clone();
    Panel::new(move || device_source.device(), injector, settings).serve(listener, admission).await;
}

#[deprecated = "use `ReplySender`"]
#[doc(hidden)]
pub use crate::ReplySender as Receipt;

#[deprecated = "use `BayRequest`"]
#[doc(hidden)]
pub use crate::BayRequest as Order;

#[deprecated = "use `BayHandle`"]
#[doc(hidden)]
pub use crate::BayHandle as Bay;

impl Panel {
    #[deprecated = "use `with_appliance`"]
    #[doc(hidden)]
    pub fn of(self, appliance: Appliance) -> Self {
        self.with_appliance(appliance)
    }
}
