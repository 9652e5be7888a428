//! Names that were released and have since moved. They keep working, and this project no longer uses them.
#![allow(deprecated)]

#[deprecated = "use `rmm_wire::Assignment`"]
#[doc(hidden)]
pub type Assignment = rmm_wire::Assignment;

#[deprecated = "use `rmm_wire::STALL_TIMEOUT`"]
#[doc(hidden)]
pub const STALL_TIMEOUT: std::time::Duration = rmm_wire::STALL_TIMEOUT;

#[deprecated = "use `ConnectionShaper`"]
#[doc(hidden)]
pub type Pace = crate::ConnectionShaper;

// Only a re-export gives both the type and its one value.
#[deprecated = "use `rmm_wire::AssignmentError`"]
#[doc(hidden)]
pub use rmm_wire::AssignmentError;

impl crate::Datagrams {
    #[deprecated = "use `grow_receive_buffer`"]
    #[doc(hidden)]
    pub fn widen(&self, bytes: usize) -> std::io::Result<Option<usize>> {
        self.grow_receive_buffer(bytes)
    }

    #[deprecated = "use `enable_runs`"]
    #[doc(hidden)]
    pub fn take_runs(&self) {
        self.enable_runs();
    }
}

#[deprecated = "use `open_packet_socket`"]
#[doc(hidden)]
pub fn overhear(index: u32, ether_type: u16) -> std::io::Result<std::fs::File> {
    crate::open_packet_socket(index, ether_type)
}

impl crate::ConnectionShaper {
    #[deprecated = "use `wait_to_send`"]
    #[doc(hidden)]
    pub async fn carry(&self, bytes: u64) -> bool {
        self.wait_to_send(bytes).await
    }
}
