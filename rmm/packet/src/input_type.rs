//! The kinds of input that a setup record can give a channel.

use crate::DataType;

/// A value of `R-x\CDT-n`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InputType {
    pub name: &'static str,
    /// The attribute that gives the format of the channel's packets.
    pub format_attribute: &'static str,
    /// The data types of its formats that we know, the usual one first.
    pub data_types: &'static [u8],
    /// A word that only this type's name has in XML, as in `Analog Input`.
    xml_word: &'static str,
}

const fn input(
    name: &'static str,
    format_attribute: &'static str,
    data_types: &'static [u8],
    xml_word: &'static str,
) -> InputType {
    InputType { name, format_attribute, data_types, xml_word }
}

/// The last three are of later editions.
const ALL: [InputType; 16] = [
    input("PCMIN", "PDTF", &[0x09], "PCM"),
    input("TIMEIN", "TTF", &[0x11, 0x12], "Time"),
    input("1553IN", "BTF", &[0x19, 0x1A], "1553"),
    input("ANAIN", "ATF", &[0x21], "Analog"),
    input("DISIN", "DTF", &[0x29], "Discrete"),
    input("MSGIN", "MTF", &[0x30], "Message"),
    input("429IN", "ABTF", &[0x38], "429"),
    input("VIDIN", "VTF", &[0x40, 0x41, 0x42], "Video"),
    input("IMGIN", "ITF", &[0x48, 0x49], "Image"),
    input("UARTIN", "UTF", &[0x50], "UART"),
    input("1394IN", "IETF", &[0x58, 0x59], "1394"),
    input("PARIN", "PLTF", &[0x60], "Parallel"),
    input("ETHIN", "ENTF", &[0x68, 0x69], "Ethernet"),
    input("TSPIIN", "TDTF", &[0x70, 0x71, 0x72], "TSPI/CTS"),
    input("CANIN", "CBTF", &[0x78], "CAN"),
    input("FBCHIN", "FCTF", &[0x79], "Fibre"),
];

impl InputType {
    /// Looks up a name of either form of the setup record.
    pub fn named(name: &str) -> Option<Self> {
        let has_word = |word: &str| name.split(' ').any(|it| it.eq_ignore_ascii_case(word));
        ALL.into_iter().find(|known| known.name.eq_ignore_ascii_case(name) || has_word(known.xml_word))
    }

    /// Whether packets of `data_type` are of this input, in any format. Later editions have added formats.
    pub fn has(&self, data_type: DataType) -> bool {
        self.data_types[0] / 8 == data_type.0 / 8
    }
}
