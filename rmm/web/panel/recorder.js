// The recorder profile: its switches and lamps, and what comes in and goes out.

import { call } from "./api.js";
import { byId, bytes, confirmed, make, notify, part, show, table } from "./dom.js";

/** @typedef {{switches: Record<string, boolean>, lamps: Record<string, string>}} Discretes */
/**
 * @typedef {object} Recorder
 * @property {{name: string, bytes: number} | null} recording
 * @property {{name: string, paused: boolean} | null} playing
 * @property {{to: string, format: number | null, channels: string}[]} destinations
 * @property {Record<string, number>} stream
 * @property {{discarded: number, unwritten: number, unsent: number}} bytes
 */

/** @type {Record<string, string>} */
const COLOURS = { erase: "amber", record: "red", fault: "red", bit: "amber", declassify: "green" };
/** @type {Record<string, string>} */
const CONSEQUENCES = {
  erase: "Every recording on the media is deleted. This cannot be undone.",
  declassify: "Every block of the media is overwritten. This cannot be stopped or undone.",
};
const TOGGLES = ["record", "enable"];
/** Longer than the interlock's 100 ms. */
const PRESS_MS = 150;

/** @param {boolean} isRecorder */
export async function refreshRecorder(isRecorder) {
  byId("recorder").hidden = !isRecorder;
  if (!isRecorder) return;
  /** @type {Discretes} */
  const { switches, lamps } = await call("/api/discretes");
  const lamp = (/** @type {[string, string]} */ [name, state]) =>
    make("li", { class: `${COLOURS[name]} ${state === "off" ? "" : "lit"} ${state}`, "aria-label": `${name}: ${state}` }, name.toUpperCase());
  show("discrete-lamps", ...Object.entries(lamps).map(lamp));
  TOGGLES.forEach((name) => (part(`switch-${name}`, HTMLInputElement).checked = switches[name] ?? false));
}

export async function refreshStreams() {
  if (byId("recorder").hidden) return;
  /** @type {Recorder} */
  const { recording, playing, destinations, stream, bytes: fates } = await call("/api/recorder");
  const doing = [
    recording ? `Recording ${recording.name}: ${bytes(recording.bytes)}.` : "Not recording.",
    playing ? `${playing.paused ? "Paused in" : "Playing"} ${playing.name}.` : "",
    fates.discarded + fates.unwritten > 0 ? `Lost on the way in: ${bytes(fates.discarded + fates.unwritten)}.` : "",
    fates.unsent > 0 ? `Lost on the way out: ${bytes(fates.unsent)}.` : "",
  ];
  const counts = Object.entries(stream).map(([name, count]) => `${name}\u00a0${count}`);
  const rows = destinations.map(({ to, format, channels }) => [to, format ? `UDP format ${format}` : "TCP", channels]);
  const outlets = table(["Destination", "As", "Channels"], rows, "Nothing is published.");
  show("streams", make("p", {}, doing.join(" ")), make("p", { class: "quiet" }, `Received: ${counts.join(", ")}`), outlets);
}

/** @param {string} name */
async function press(name) {
  /** @type {Discretes} */
  const { switches } = await call("/api/discretes");
  const [consequence, isEnabled] = [CONSEQUENCES[name], switches.enable];
  if (consequence && !isEnabled) throw new Error(`${name.toUpperCase()} acts only while ENABLE is on.`);
  if (consequence && !(await confirmed(`Press ${name.toUpperCase()} on ${byId("product").textContent}?`, consequence))) return;
  try {
    await call("/api/discretes", "POST", { [name]: true });
    await new Promise((resolve) => setTimeout(resolve, PRESS_MS));
  } finally {
    await call("/api/discretes", "POST", { [name]: false, enable: false });
  }
}

/** @param {() => void} refresh */
export function setUpRecorder(refresh) {
  /** @param {Promise<unknown>} request */
  const follow = (request) => request.then(() => notify(""), notify).then(refresh);
  for (const name of TOGGLES) {
    const toggle = part(`switch-${name}`, HTMLInputElement);
    toggle.addEventListener("change", () => follow(call("/api/discretes", "POST", { [name]: toggle.checked })));
  }
  for (const button of byId("switches").querySelectorAll("button")) {
    button.addEventListener("click", () => follow(press(button.dataset.switch ?? "")));
  }
}
