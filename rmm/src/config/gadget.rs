//! The `gadget` setting: the functions that the module offers as a USB device.

use serde::Deserialize;

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(try_from = "String")]
pub enum GadgetMode {
    /// A network link, with an address for the laptop
    Network,
    /// That, and the volume as a read-only disk
    #[value(name = "network+disk")]
    NetworkAndDisk,
}

impl TryFrom<String> for GadgetMode {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        clap::ValueEnum::from_str(&text.replace(' ', ""), true).map_err(|_| "expected \"network\" or \"network+disk\"")
    }
}
