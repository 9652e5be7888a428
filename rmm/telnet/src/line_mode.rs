//! Our answers to the subnegotiations of RFC 1184. The client always does the editing, with keys of its choice.

pub(crate) const LINEMODE: u8 = 34;

const MODE: u8 = 1;
const EDIT: u8 = 1;
const TRAPSIG: u8 = 2;
const MODE_ACK: u8 = 4;

/// Set Local Characters: a list of a function, a level with flags, and a character.
const SLC: u8 = 3;
const LEVEL: u8 = 3;
const NOSUPPORT: u8 = 0;
const VALUE: u8 = 2;
const DEFAULT: u8 = 3;
const SLC_ACK: u8 = 128;

/// The default keys for interrupt, erase character, erase line and erase word. A client gets them if it asks for
/// defaults.
const DEFAULTS: [[u8; 3]; 4] = [[3, VALUE, 0x03], [10, VALUE, 0x7F], [11, VALUE, 0x15], [12, VALUE, 0x17]];
/// The functions that we refuse: abort output, end of record, end of file and suspend mean nothing to a module.
const UNSUPPORTED: [u8; 4] = [4, 6, 8, 9];

/// Our first message once the option is on.
pub(crate) const INITIAL_MODE: [u8; 2] = [MODE, EDIT | TRAPSIG];

/// Our answer to a subnegotiation, if it gets one. An acknowledgement is never answered.
pub(crate) fn answer(request: &[u8]) -> Option<Vec<u8>> {
    match request {
        [MODE, mask] if mask & MODE_ACK == 0 => Some(vec![MODE, mask | EDIT | TRAPSIG]),
        [SLC, list @ ..] => {
            let list: Vec<u8> = list.as_chunks().0.iter().flat_map(answer_special_character).flatten().collect();
            (!list.is_empty()).then(|| [&[SLC][..], &list].concat())
        }
        _ => None,
    }
}

fn answer_special_character(&[function, flags, character]: &[u8; 3]) -> Vec<[u8; 3]> {
    let refusal = [function, NOSUPPORT, 0];
    match (function, flags & LEVEL) {
        _ if flags & SLC_ACK != 0 => Vec::new(),
        // The client asks for the whole list.
        (0, VALUE | DEFAULT) => DEFAULTS.into(),
        (0, _) | (_, NOSUPPORT) => Vec::new(),
        (_, DEFAULT) => vec![DEFAULTS.into_iter().find(|it| it[0] == function).unwrap_or(refusal)],
        _ if UNSUPPORTED.contains(&function) => vec![refusal],
        _ => vec![[function, flags | SLC_ACK, character]],
    }
}
