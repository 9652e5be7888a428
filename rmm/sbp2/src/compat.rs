//! Names that were released and have since moved. They keep working, and nothing of ours uses them.
#![allow(deprecated)]

#[deprecated = "use `rmm_wire::sbp2::bus`"]
#[doc(hidden)]
pub mod bus {
    pub use rmm_wire::sbp2::bus::*;
}

#[deprecated = "use `rmm_wire::sbp2::frame`"]
#[doc(hidden)]
pub mod frame {
    pub use rmm_wire::sbp2::frame::*;
}

#[deprecated = "use `rmm_wire::sbp2::orb`"]
#[doc(hidden)]
pub mod orb {
    pub use rmm_wire::sbp2::orb::*;
}

#[deprecated = "use `rmm_wire::sbp2::rom`"]
#[doc(hidden)]
pub mod rom {
    pub use rmm_wire::sbp2::rom::*;
}

#[deprecated = "use `rmm_wire::sbp2::status`"]
#[doc(hidden)]
pub mod status {
    pub use rmm_wire::sbp2::status::*;
}
