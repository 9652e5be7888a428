//! Deprecated aliases of released names that have changed. This workspace does not use them.
#![allow(deprecated)]

#[deprecated = "use `PacketFaultInjector`"]
#[doc(hidden)]
pub type Saboteur = crate::PacketFaultInjector;

#[deprecated = "use `SendConditions`"]
#[doc(hidden)]
pub type Terms<'a> = crate::SendConditions<'a>;

#[deprecated = "use `REORDER_TIMEOUT`"]
#[doc(hidden)]
pub const PATIENCE: std::time::Duration = crate::REORDER_TIMEOUT;

impl crate::Retimer {
    #[deprecated = "use `record_and_shift`"]
    #[doc(hidden)]
    pub fn shown(&mut self, time: rmm_packet::TimePacket) -> jiff::civil::DateTime {
        self.record_and_shift(time)
    }
}
