// The front panel: its state line and lamps, and keeping every part up to date.

import { Refusal, adoptToken, call, setToken, token } from "./api.js";
import { refreshAppliance, setUpAppliance } from "./appliance.js";
import { setUpConsole } from "./console.js";
import { byId, make, notify, part, show } from "./dom.js";
import { refreshFaults, setUpFaults } from "./faults.js";
import { followEvents, refreshDeviations, refreshHosts } from "./hosts.js";
import { refreshFiles, refreshMedia, refreshReports, setUpFiles } from "./media.js";
import { noteShown, setUpOperator } from "./operator.js";
import { refreshRecorder, refreshStreams, setUpRecorder } from "./recorder.js";

/**
 * @typedef {object} Status
 * @property {number} state
 * @property {string} state_name
 * @property {number | null} progress
 * @property {number} critical
 * @property {number} health
 * @property {string} vendor
 * @property {string} product
 * @property {string} serial
 * @property {string | null} time
 * @property {string} profile
 * @property {boolean} strict
 * @property {string | null} state_warning
 * @property {{present: boolean, ready: boolean, ticket: string, why_not: string | null, warning: string | null, read_only: boolean, overlay: boolean, capacity: number}} media
 * @property {{step: string, run: number, banner: string} | null} sanitize
 */

const [FAIL, SANITIZE_FAILED, SANITIZE_PASSED] = [0, 11, 12];
const LOW_BATTERY = 0x08;

/** @param {Status} status */
function showStatus(status) {
  const { state, progress } = status;
  document.title = `${status.product} ${status.serial}: ${status.state_name}`;
  show("product", `${status.vendor} ${status.product} ${status.serial}`);
  show("identity", status.time?.slice(0, 19).replace("T", " ") ?? "No clock", status.strict ? " · strict" : "");
  show("state", `S ${String(state).padStart(2, "0")} ${status.state_name}`);
  /** @type {[string, string, boolean][]} */
  const lamps = [
    ["Ready", "green", status.media.ready],
    ["Busy", "amber", progress !== null],
    ["Sanitized", "green", state === SANITIZE_PASSED],
    ["Battery low", "amber", (status.health & LOW_BATTERY) !== 0],
    ["Fault", "red", status.critical > 0 || status.media.warning !== null || state === FAIL || state === SANITIZE_FAILED],
  ];
  const lamp = (/** @type {typeof lamps[0]} */ [name, colour, isLit]) =>
    make("li", { class: isLit ? `${colour} lit` : colour, "aria-label": `${name}: ${isLit ? "on" : "off"}` }, name);
  show("lamps", ...lamps.map(lamp));
}

/**
 * Says whether the token holds.
 * @param {Status} status
 */
async function refreshPrivate({ state, sanitize }) {
  const tried = token();
  if (tried === "") return false;
  try {
    const passed = state === SANITIZE_PASSED ? sanitize?.run : undefined;
    await Promise.all([refreshAppliance(), refreshFiles(), refreshReports(passed), refreshDeviations(), refreshStreams()]);
    return true;
  } catch (error) {
    if (!(error instanceof Refusal && error.status === 401)) throw error;
    if (token() !== tried) return false;
    setToken("");
    notify("That is not this module's token.");
    return false;
  }
}

async function refreshNow() {
  try {
    /** @type {Status} */
    const status = await call("/api/status");
    showStatus(status);
    await refreshRecorder(status.profile === "recorder");
    const [isUnlocked] = await Promise.all([refreshPrivate(status), refreshMedia(status), refreshHosts(), refreshFaults()]);
    noteShown(status);
    followEvents(isUnlocked);
    byId("appliance").hidden ||= !isUnlocked;
    byId("unlock").hidden = isUnlocked;
    document.querySelectorAll("[data-private]").forEach((section) => section.toggleAttribute("hidden", !isUnlocked));
    document.querySelectorAll("[data-locked]").forEach((controls) => controls.toggleAttribute("disabled", !isUnlocked));
    document.body.classList.remove("offline");
  } catch (error) {
    if (error instanceof Refusal) return notify(error);
    document.body.classList.add("offline");
    show("state", "No answer from the module");
  }
}

let refreshed = Promise.resolve();

/** One at a time: an older one that ended later would show what is no longer so. */
function refresh() {
  return (refreshed = refreshed.then(refreshNow));
}

async function keepRefreshing() {
  await refresh();
  setTimeout(keepRefreshing, 1000);
}

adoptToken();
[setUpAppliance, setUpConsole, setUpFaults, setUpFiles, setUpOperator, setUpRecorder].forEach((setUp) => setUp(refresh));
byId("unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(part("token", HTMLInputElement).value);
  notify("");
  refresh();
});
keepRefreshing();
