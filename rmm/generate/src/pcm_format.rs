//! Reads a PCM stream's format from its P group.

use std::collections::BTreeMap;

use crate::Error;
use crate::content::pcm::{FrameCounter, Mode, Pcm, WordRun};
use crate::setup_record::Group;

pub(crate) const MAX_BIT_RATE: u64 = 10_000_000_000;
const MAX_FRAME_BITS: u64 = 1 << 20;
const DEFAULT_SYNC: (u64, u32) = (0xFE6B_2840, 32);
const DEFAULT_WORD_BITS: u64 = 16;
/// The sync pattern counts as one of a frame's words.
const DEFAULT_FRAME_WORDS: u64 = 255;

/// Reads the format. `default_bit_rate` and a common frame stand in for attributes that `group` lacks.
pub(crate) fn read(group: &Group<'_>, mode: Mode, default_bit_rate: u64) -> Result<Pcm, Error> {
    let (sync, sync_bits) = read_sync(group)?;
    let words = read_words(group, sync_bits.into())?;
    let minor_frames = group.number("MF\\N", 0..=1 << 16)?.unwrap_or(1).max(1);
    let counter = read_counter(group, &words, minor_frames)?;
    let bit_rate = group.rate("D2", MAX_BIT_RATE)?.unwrap_or(default_bit_rate.clamp(1, MAX_BIT_RATE));
    Ok(Pcm { mode, bit_rate, sync, sync_bits, words, minor_frames, counter })
}

fn read_sync(group: &Group<'_>) -> Result<(u64, u32), Error> {
    let Some(text) = group.text("MF5") else { return Ok(DEFAULT_SYNC) };
    // An X marks a bit that may have either value.
    let digits = text.replace(char::is_whitespace, "").replace(['X', 'x'], "0");
    if digits.len() > 64 || digits.contains(|digit| digit != '0' && digit != '1') {
        return Err(group.refuse("MF5", "a sync pattern of up to 64 ones and zeros"));
    }
    let pattern = digits.bytes().fold(0, |pattern, digit| pattern << 1 | u64::from(digit == b'1'));
    if group.number("MF4", 1..=64)?.is_some_and(|bits| bits != digits.len() as u64) {
        return Err(group.refuse("MF4", &format!("{}, the length of the sync pattern", digits.len())));
    }
    Ok((pattern, digits.len() as u32))
}

/// The data words of a minor frame. If the frame's bits and its words disagree, the bits decide.
fn read_words(group: &Group<'_>, sync_bits: u64) -> Result<Vec<WordRun>, Error> {
    let common_bits = group.number("F1", 1..=64)?.unwrap_or(DEFAULT_WORD_BITS);
    // The words with another length, by their number. The first after the sync pattern is word 1.
    let mut exceptions = BTreeMap::new();
    for index in 1.. {
        let Some(number) = group.number(&format!("MFW1-{index}"), 0..=MAX_FRAME_BITS)? else { break };
        exceptions.insert(number, group.number(&format!("MFW2-{index}"), 1..=64)?.unwrap_or(common_bits));
    }
    let frame_bits = group.number("MF2", sync_bits + 1..=MAX_FRAME_BITS)?;
    let word_count = match frame_bits {
        Some(bits) => bits,
        None => group.number("MF1", 2..=MAX_FRAME_BITS / 64)?.unwrap_or(DEFAULT_FRAME_WORDS) - 1,
    };
    let mut bits_left = frame_bits.map_or(u64::MAX, |bits| bits - sync_bits);
    let mut runs: Vec<WordRun> = Vec::new();
    for number in 1..=word_count {
        let bits = exceptions.get(&number).map_or(common_bits, |&bits| bits).min(bits_left) as u32;
        bits_left -= u64::from(bits);
        match runs.last_mut() {
            _ if bits == 0 => break,
            Some(run) if run.bits == bits => run.count += 1,
            _ => runs.push(WordRun { count: 1, bits }),
        }
    }
    Ok(runs)
}

fn read_counter(group: &Group<'_>, words: &[WordRun], minor_frames: u64) -> Result<Option<FrameCounter>, Error> {
    if minor_frames == 1 || group.number("ISF\\N", 0..=1 << 16)? == Some(0) {
        return Ok(None);
    }
    let word_count = words.iter().map(|run| run.count).sum();
    let Some(number) = group.number("IDC1-1", 1..=word_count)? else { return Ok(None) };
    let mut lengths = words.iter().flat_map(|run| std::iter::repeat_n(run.bits, run.count as usize));
    let word_bits = lengths.nth(number as usize - 1).map_or(1, u64::from);
    // Bit 1 is the first of its word.
    let first_bit = group.number("IDC3-1", 1..=word_bits)?.unwrap_or(1);
    let room = word_bits + 1 - first_bit;
    let bits = group.number("IDC4-1", 1..=room)?.unwrap_or(room);
    Ok(Some(FrameCounter {
        word: number - 1,
        shift: (room - bits) as u32,
        bits: bits as u32,
        initial: group.number("IDC6-1", 0..=u32::MAX.into())?.unwrap_or(0),
        initial_frame: group.number("IDC7-1", 0..=minor_frames)?.unwrap_or(1).saturating_sub(1),
        counts_down: group.begins_with("IDC10-1", "DEC"),
    }))
}
