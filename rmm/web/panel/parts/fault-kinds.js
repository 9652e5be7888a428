// Every fault that the module can simulate: its name, how its value is typed, and how that is shown.

import { bytes, number } from "../format.js";

/** @import { BlockFaultKind, Dialect, Faults, StreamFaults } from "api" */

/**
 * @typedef {object} FaultKind
 * @property {string} label
 * @property {string} rule What it does, and what may be typed.
 * @property {(text: string) => unknown} [parse] Gives the API's value. A fault without it is only on or off.
 * @property {(value: never) => string} [show]
 * @property {string[]} [choices]
 * @property {unknown} [off] The value that ends it, if that is not 0 or false.
 */

/** @param {string} text */
function plainNumber(text) {
  if (!/^[-+]?\d+(\.\d+)?$/.test(text)) throw new Error("Type a number, with no unit.");
  return Number(text);
}

/** @param {string} text */
export function wholeNumber(text) {
  if (!/^\d+$/.test(text) || !Number.isSafeInteger(Number(text))) throw new Error("Type a whole number, from 0 up.");
  return Number(text);
}

/**
 * The module reads the units. A bare number would be seconds, which is seldom what was meant.
 * @param {string} text
 */
function withUnit(text) {
  if (/^[-+]?[\d.]*$/.test(text) && Number(text) !== 0) throw new Error("Give the unit too.");
  return text;
}

const TIME = { parse: withUnit, show: (/** @type {number} */ it) => (Math.abs(it) < 1 ? `${+(it * 1000).toFixed(3)} ms` : `${it} s`) };
const COUNT = { parse: wholeNumber, show: (/** @type {number} */ it) => `${number(it)} to come` };
const PERCENT = { parse: (/** @type {string} */ text) => plainNumber(text.replace(/\s*%$/, "")), show: (/** @type {number} */ it) => `${it}%` };
const SHARE = "A percentage, from 0 to 100.";

/** @type {Record<Exclude<keyof Faults, "seed" | "blocks" | "drop_count" | "dialects" | "stream">, FaultKind>} */
export const MODULE_FAULTS = {
  pulled: { label: "Cartridge pulled", rule: "Takes the cartridge out, until you clear this." },
  rate_limit: { label: "Slow link", rule: "A rate, such as 100 Mbit/s or S800.", parse: withUnit, show: (/** @type {number} */ it) => `${it / 1e6} Mbit/s` },
  reply_delay: { label: "Late replies", rule: "A time, such as 250 ms or 2 s. At most 600 s.", ...TIME },
  reply_jitter: { label: "Jitter of replies", rule: "Up to this much more delay, at random, such as 50 ms.", ...TIME },
  reply_pieces: { label: "Replies in pieces", rule: "The bytes in each piece, such as 3.", parse: wholeNumber, show: bytes },
  drop_after_bytes: { label: "Connection dropped after", rule: "A size, such as 1 MB or 5000. It drops one connection.", parse: (text) => text, show: bytes },
  busy_percent: { label: "SCSI BUSY at random", rule: SHARE, ...PERCENT },
  busy_count: { label: "SCSI BUSY in a row", rule: "How many of the next commands get it.", ...COUNT },
  busy_state_count: { label: "Busy in .STATUS", rule: "How many of the next replies show state 09.", ...COUNT },
  short_read_count: { label: "Short reads", rule: "How many of the next READs end with GOOD after half of their blocks.", ...COUNT },
  erase_duration: { label: "Slow erase", rule: "The least time that an erase or a sanitize takes, such as 30 s.", ...TIME },
  erase_fails: { label: "Erase fails", rule: "An erase changes nothing, and .STATUS then shows a failure." },
  bit_fails: { label: "Self-test fails", rule: "After each self-test, .STATUS shows a failure." },
  low_battery: { label: "Low battery", rule: "The health word shows it." },
  clock_drift_ppm: { label: "Clock drift", rule: "In ppm, within ±100000.", parse: (text) => plainNumber(text.replace(/\s*ppm$/, "")), show: (/** @type {number} */ it) => `${it} ppm` },
};

/** @type {Record<keyof StreamFaults, FaultKind>} */
export const STREAM_FAULTS = {
  loss_percent: { label: "Lost datagrams", rule: SHARE, ...PERCENT },
  repeat_percent: { label: "Repeated datagrams", rule: SHARE, ...PERCENT },
  reorder_percent: { label: "Datagrams out of order", rule: SHARE, ...PERCENT },
  bad_checksum_percent: { label: "Wrong checksums", rule: SHARE, ...PERCENT },
  bad_header_percent: { label: "Damaged headers", rule: SHARE, ...PERCENT },
  silent_channels: {
    label: "Silent channels",
    rule: "Their numbers, such as 2, 5.",
    parse: (text) => text.split(/[\s,]+/).map(wholeNumber),
    show: (/** @type {number[]} */ it) => it.join(", "),
    off: [],
  },
  time_step: { label: "Step in time", rule: "A time, such as -2 s. It adds to earlier steps.", ...TIME },
  time_event: {
    label: "Rollover of time",
    rule: "The stream's time jumps to three seconds before it.",
    choices: ["midnight", "new-year", "leap-second"],
    parse: (text) => text,
    show: String,
    off: "none",
  },
};

/** @type {Record<BlockFaultKind, string>} */
export const BLOCK_FAULTS = {
  unreadable: "Unreadable block",
  "stuck-bit": "Block with a stuck bit",
  "write-fails": "Block whose writes fail",
  "erase-fails": "Block whose erases fail",
  "keeps-data": "Block that keeps its data",
};

/** @type {Record<Dialect, string>} */
export const DIALECTS = {
  "ftp-multiline": "FTP: replies of several lines",
  "ftp-bare-pasv": "FTP: 227 with no parentheses",
  "ftp-other-codes": "FTP: 125 and 250 for a transfer",
  "ftp-dos-list": "FTP: LIST as in MS-DOS",
  "ftp-orderly-close": "FTP: a failed transfer closes normally",
  "ftp-volume-folder": "FTP: files in a folder",
  "telnet-options": "Telnet: options and NOPs",
  "iscsi-pings": "iSCSI: pings during reads",
  "iscsi-separate-status": "iSCSI: status on its own",
  "iscsi-small-segments": "iSCSI: small segments",
  "iscsi-closing-window": "iSCSI: a window that closes",
  "iscsi-longer-login": "iSCSI: a longer login",
  "iscsi-high-stat-sn": "iSCSI: StatSN wraps",
  "scsi-single-attention": "SCSI: one unit attention only",
  "scsi-lun-32": "SCSI: the disk is LUN 32",
  "scsi-descriptor-sense": "SCSI: descriptor sense",
  "scsi-vendor-sense": "SCSI: vendor's bytes in sense",
};
