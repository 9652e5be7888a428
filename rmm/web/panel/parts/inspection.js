// What one recording holds: the conclusion, its faults and warnings, and its channels over time.

import { useEffect, useState } from "preact/hooks";
import { linkTo, useReply } from "../api.js";
import { bytes, counted, dateAndTime, number, sentence, timeOfDay } from "../format.js";
import { mediumOf } from "../store.js";
import { marksOf } from "./marks.js";
import { Timeline } from "./timeline.js";
import { Badge, Button, Callout, Card, Facts, LongList, Pending, html } from "./widgets.js";

/** @import { Inspection, VolumeSummary } from "api" */

/** @type {Record<string, string>} */
const YEAR_NOTES = { guess: " (the year is a guess)", "origination-date": " (the year is that of the setup)" };

/** The warnings that data are missing, which are listed before the faults that only follow from that. */
const MISSING = ["dropout", "absent-channel", "overflow"];

/**
 * What the flight lacks, in a few sentences.
 * @param {Inspection} found
 */
function whatIsMissing({ faults, warnings }) {
  const ofKind = (/** @type {string} */ kind) => warnings.filter((it) => it.kind === kind);
  const gaps = ofKind("dropout");
  const gapChannels = new Set(gaps.map((it) => it.channel));
  const starts = gaps.flatMap((it) => (it.start ? [it.start] : [])).sort();
  const silent = ofKind("absent-channel").length;
  const where = gapChannels.has(null) ? "every channel" : counted(gapChannels.size, "channel");
  return [
    gaps.length > 0 && `Data are missing in ${where}${starts.length > 0 ? `, first at ${timeOfDay(starts[0])}` : ""}.`,
    silent > 0 && `${counted(silent, "channel")} never recorded.`,
    ofKind("overflow").length > 0 && "The recorder has flagged an overflow.",
    faults.some((it) => it.kind === "unreadable") && "A part of the file cannot be read from the cartridge.",
    faults.some((it) => it.kind === "cut-end") && "Its end is cut off.",
  ].filter(Boolean);
}

/** @param {{found: Inspection}} props */
function Conclusion({ found }) {
  const faults = found.faults.length + found.faults_not_listed;
  const warnings = found.warnings.length + found.warnings_not_listed;
  const counts = `${counted(faults, "fault")} and ${counted(warnings, "warning")}.`;
  const missing = whatIsMissing(found).join(" ");
  if (found.packets === 0) {
    return html`<${Callout} tone="fault" title="This is no Chapter 10 recording."><p>It has no whole packet.</p><//>`;
  }
  if (faults > 0) {
    const advice = `${missing || "Packets are damaged or missing."} Keep the cartridge until you know whether the flight can do without that.`;
    return html`<${Callout} tone="fault" title="This recording is damaged: ${counts}"><p>${advice}</p><//>`;
  }
  if (warnings > 0) {
    const advice = `${missing || "Its packets are whole, but data may be missing."} Read the warnings before you erase the cartridge.`;
    return html`<${Callout} tone="warning" title="This recording has ${counted(warnings, "warning")}."><p>${advice}</p><//>`;
  }
  const unchecked = found.packets_without_checksum;
  return html`<${Callout} tone="good" title="No fault and no warning.">
    ${unchecked > 0 && html`<p>Packets with no checksum of their data, of which it has ${number(unchecked)}, are checked only for their form.</p>`}
  <//>`;
}

/** @param {{found: Inspection}} props */
function Findings({ found }) {
  const span = (/** @type {string | null} */ start, /** @type {string | null} */ end) =>
    [...new Set([start, end].map((time) => time && timeOfDay(time)))].filter(Boolean).join(" to ");
  const faults = found.faults.map((it) => ({ ...it, tone: "fault", when: span(it.time, null), name: null, count: 1 }));
  const warnings = found.warnings.map((it) => ({ ...it, tone: "warning", when: span(it.start, it.end), name: it.channel_name }));
  const row = (/** @type {(typeof faults | typeof warnings)[0]} */ it) => {
    const place = [
      it.when,
      it.channel !== null && `channel ${it.channel}${it.name ? ` (${it.name})` : ""}`,
      it.count > 1 && `${number(it.count)} times`,
      `byte ${number(it.offset)}`,
      it.clause,
    ];
    return html`<li><div class="grow">
      <p><${Badge} tone=${it.tone}>${it.tone === "fault" ? "Fault" : "Warning"}<//> ${sentence(it.text)}</p>
      <p class="quiet">${place.filter(Boolean).join(" · ")}</p>
    </div></li>`;
  };
  const weight = (/** @type {{kind: string, tone: string}} */ { kind, tone }) =>
    MISSING.includes(kind) ? 1 : kind === "sequence-gap" ? 2 : tone === "fault" ? 0 : 3;
  const items = [...faults, ...warnings].sort((a, b) => weight(a) - weight(b));
  const unlisted = found.faults_not_listed + found.warnings_not_listed;
  return html`<div id="findings">
    <${LongList} items=${items} step=${4} draw=${row} />
    ${unlisted > 0 && html`<p class="quiet">${number(unlisted)} more are counted, and not listed.</p>`}
  </div>`;
}

/**
 * @param {Inspection} found
 * @returns {Omit<import("./marks.js").Mark, "size">}
 */
function markOf({ packets, faults, warnings }) {
  if (packets === 0) return { tone: "warning", word: "No recording" };
  if (faults.length > 0) return { tone: "fault", word: "Damaged" };
  return warnings.length > 0 ? { tone: "warning", word: "Has warnings" } : { tone: "good", word: "Sound" };
}

/** @param {{name: string, ticket: string, again: () => void}} props */
function Reading({ name, ticket, again }) {
  const [ticketThen] = useState(ticket);
  const outcome = useReply("/api/files/{name}/inspection", { name }, null);
  const found = outcome.reply;
  if (!found) return html`<${Pending} outcome=${outcome} text="Reading the whole file…" />`;
  const { start, end } = found;
  marksOf(mediumOf(ticketThen)).set(name, { ...markOf(found), size: found.bytes });
  const rows = [
    ["Time", start && end ? `${dateAndTime(start)} to ${dateAndTime(end)}${YEAR_NOTES[found.year_from ?? ""] ?? ""}` : "It has no time packet"],
    ["Size", `${bytes(found.bytes)} in ${counted(found.packets, "packet")}`],
    found.original === false && ["Origin", "A modified recording"],
    ...Object.entries(found.setup).map(([key, value]) => [sentence(key.replaceAll("_", " ")).slice(0, -1), value]),
  ];
  return html`
    ${ticket !== ticketThen &&
    html`<${Callout} tone="warning" title="The cartridge has been written since this was read.">
      <p>What follows may no longer be true.</p>
      <${Button} onPress=${again}>Inspect again<//>
    <//>`}
    <div id="conclusion"><${Conclusion} found=${found} /></div>
    <${Findings} found=${found} />
    ${found.channels.length > 0 && html`<h3>Channels over time</h3><${Timeline} found=${found} />`}
    <h3>The recording</h3>
    <${Facts} rows=${rows} />
  `;
}

/** @param {{name: string, volume: VolumeSummary, ticket: string, close: () => void}} props */
export function InspectionCard({ name, volume, ticket, close }) {
  const [readings, setReadings] = useState(0);
  const { reply } = useReply("/api/files", { find: name }, volume.version);
  const isGone = reply && !reply.files.some((file) => file.name === name);
  useEffect(() => document.getElementById("inspection-title")?.focus(), []);
  useEffect(() => void (isGone && close()), [isGone]);
  const tools = html`<a class="button" href=${linkTo("/api/files", name)} download>Download</a>
    <${Button} id="close-inspection" onPress=${close}>Back to the files<//>`;
  return html`<${Card} id="inspection" title=${name} tools=${tools}>
    <${Reading} key=${readings} name=${name} ticket=${ticket} again=${() => setReadings(readings + 1)} />
  <//>`;
}
