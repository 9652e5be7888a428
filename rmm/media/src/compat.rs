//! Names that were released and have since moved. They keep working, and nothing of ours uses them.
#![allow(deprecated)]

use std::sync::Arc;

use crate::{Connector, Medium};

#[deprecated = "use `Connector`"]
#[doc(hidden)]
pub type Bay = Connector<Medium>;

impl Connector<Medium> {
    #[deprecated = "use `swap`"]
    #[doc(hidden)]
    pub fn replace(&self, medium: Option<Arc<Medium>>) {
        self.swap(medium);
    }
}
