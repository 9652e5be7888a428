// What one file holds, with a picture of its channels over time.

import { call } from "./api.js";
import { byId, bytes, make, show, table } from "./dom.js";

/**
 * @typedef {object} Inspection
 * @property {number} packets
 * @property {number} bytes
 * @property {string | null} start
 * @property {string | null} end
 * @property {string | null} year_from
 * @property {Record<string, string>} setup
 * @property {boolean | null} original
 * @property {number} slot_seconds
 * @property {{id: number, type_name: string, name: string | null, packets: number, bytes: number, activity: number[]}[]} channels
 * @property {{offset: number, channel: number | null, text: string}[]} faults
 * @property {number} faults_not_listed
 * @property {{channel: number | null, text: string, start: string | null, end: string | null, count: number}[]} warnings
 * @property {number} warnings_not_listed
 */

const [MAX_CHANNELS, MAX_FAULTS] = [256, 100];
/** @type {Record<string, string>} */
const YEAR_NOTES = { guess: " (the year is a guess)", "origination-date": " (the year is that of the setup)" };
let reading = new AbortController();

/**
 * A slot is the darker, the more packets it has against the channel's busiest.
 * @param {number[]} activity
 */
function strip(activity) {
  const [most, busy] = [Math.max(1, ...activity), activity.filter((count) => count > 0).length];
  const slots = activity.map((count) => make("b", { class: `level-${Math.ceil((3 * count) / most)}`, title: `${count} packets` }));
  return make("div", { class: "strip", role: "img", "aria-label": `Packets in ${busy} of ${activity.length} parts of the time` }, ...slots);
}

/** @param {Inspection} found */
function describe({ packets, start, end, year_from, setup, slot_seconds, channels, faults, faults_not_listed, ...file }) {
  const time = (/** @type {string} */ text) => text.slice(0, 22).replace("T", " ");
  const span = start && end ? `${time(start)} to ${time(end)}${YEAR_NOTES[year_from ?? ""] ?? ""}` : "no time packet";
  const attributes = Object.entries(setup).map(([name, value]) => `${name.replace("_", " ")}: ${value}`);
  const seconds = (slot_seconds * (channels[0]?.activity.length ?? 0)).toFixed(1);
  const rows = channels.slice(0, MAX_CHANNELS).map((it) => [String(it.id), it.name ?? "", it.type_name, String(it.packets), bytes(it.bytes), strip(it.activity)]);
  const faultRows = faults.slice(0, MAX_FAULTS).map((it) => [String(it.offset), it.text, String(it.channel ?? "")]);
  const clock = (/** @type {string | null} */ text) => text?.slice(11, 22) ?? "";
  const warningRows = file.warnings.slice(0, MAX_FAULTS).map((it) => [clock(it.start), clock(it.end), it.text, String(it.channel ?? ""), String(it.count)]);
  const more = (/** @type {number} */ count) => (count > 0 ? make("p", { class: "quiet" }, `${count} more; rmm inspect lists them.`) : "");
  return [
    make("p", {}, `${packets} packets, ${bytes(file.bytes)}, ${span}${file.original === false ? ". A modified recording." : ""}`),
    make("p", { class: "quiet" }, attributes.join(" · ")),
    table(["ID", "Name", "Type", "Packets", "Size", `0 to ${seconds} s`], rows, "There are no packets."),
    more(channels.length - MAX_CHANNELS),
    table(["Byte", "Fault", "Channel"], faultRows, "There is no fault."),
    more(faults.length + faults_not_listed - MAX_FAULTS),
    table(["From", "To", "Warning", "Channel", "Times"], warningRows, "There is no warning."),
    more(file.warnings.length + file.warnings_not_listed - MAX_FAULTS),
  ];
}

export function closeInspection() {
  reading.abort();
  byId("inspection").hidden = true;
  ["inspected", "findings"].forEach((id) => show(id));
}

/** @param {string} name */
export async function inspect(name) {
  closeInspection();
  const { signal } = (reading = new AbortController());
  show("inspected", `File “${name}”`);
  show("findings", make("p", { class: "quiet" }, "Reading the whole file…"));
  byId("inspection").hidden = false;
  byId("inspection").scrollIntoView({ block: "nearest" });
  try {
    show("findings", ...describe(await call(`/api/files/${encodeURIComponent(name)}/inspection`, "GET", undefined, signal)));
  } catch (error) {
    if (!signal.aborted) show("findings", make("p", {}, `It cannot be read: ${error instanceof Error ? error.message : error}.`));
  }
}
