//! Deprecated aliases of released names that have moved. This workspace does not use them.

#[deprecated = "use `WalkInput`"]
#[doc(hidden)]
pub use crate::WalkInput as Source;

impl crate::Clock {
    #[deprecated = "use `update`"]
    #[doc(hidden)]
    pub fn take(&mut self, packet: crate::Packet<'_>) -> bool {
        self.update(packet)
    }
}

#[deprecated = "use `parse_bool`"]
#[doc(hidden)]
pub fn truth(value: &[u8]) -> Option<bool> {
    crate::parse_bool(value)
}
