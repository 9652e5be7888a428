// Formatting, adding recordings, and sanitizing in the operator's name.

import { Refusal, call, token } from "./api.js";
import { byId, bytes, confirmed, make, notify, part } from "./dom.js";

/** The media that the page shows. An order carries its ticket, so the module refuses one for a disk that has come since. */
export const shown = { ticket: "", isPresent: false };

/** @param {import("./main.js").Status} status */
export function noteShown({ media }) {
  // "Added" was said of other media. What was not added is still worth knowing.
  const [now, before] = [media.ticket, shown.ticket].map((ticket) => ticket.split(".")[0]);
  if (now !== before) document.querySelectorAll("#uploads .added").forEach((line) => line.remove());
  Object.assign(shown, { ticket: media.ticket, isPresent: media.present });
}

/** For a request that takes as long as the disk does. */
export const PATIENT = new AbortController().signal;

/**
 * Asks, and gives the ticket of what was shown then, with the fields that were filled in.
 * @param {string} verb
 * @param {string} consequence
 * @param {[string, string, number][]} fields The name, the label and the most characters of each.
 * @param {HTMLElement[]} more What else the question shows.
 */
async function ask(verb, consequence, fields, ...more) {
  if (!shown.isPresent) throw new Error("There is no media. Plug a disk in, or choose one.");
  const { ticket } = shown;
  const inputs = fields.map(([name, , most]) => make("input", { name, id: `answer-${name}`, maxlength: String(most) }));
  const labels = inputs.map((input, n) => make("label", {}, fields[n][1], input));
  // Enter would press Cancel, and lose what was typed.
  inputs.forEach((input) => input.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault()));
  const disk = document.querySelector("#disks .served")?.textContent ?? byId("product").textContent;
  if (!(await confirmed(`${verb} ${disk}?`, `${byId("media-summary").textContent}. ${consequence}`, ...labels, ...more))) return null;
  const answers = fields.map(([name]) => [name, part(`answer-${name}`, HTMLInputElement).value.trim()]);
  return { ticket, ...Object.fromEntries(answers.filter(([, text]) => text !== "")) };
}

async function format() {
  const consequence = "All that it holds is lost, other partitions too, and it gets an empty volume. This is no sanitize.";
  const order = await ask("Format", consequence, [["name", "Name of the volume", 32]]);
  if (order) await call("/api/format", "POST", order, PATIENT).then(() => notify(""));
}

async function sanitize() {
  const box = make("input", { type: "checkbox", id: "answer-drive_erase" });
  const choice = make("label", {}, box, "Add the drive's own erase (Purge)");
  const order = await ask("Sanitize", "Every block of the media is overwritten. This cannot be stopped or undone.", [
    ["operator", "Your name, for the certificate", 200],
    ["organization", "Organization", 200],
    ["asset_tag", "Asset tag", 200],
    ["notes", "Notes", 4000],
  ], choice);
  const erase = box instanceof HTMLInputElement && box.checked;
  if (order) await call("/api/sanitize", "POST", { ...order, drive_erase: erase }).then(() => notify(""));
}

/**
 * Only XMLHttpRequest tells how far a body has gone.
 * @param {string} path
 * @param {File} file
 * @param {(text: string) => void} say
 * @returns {Promise<{warnings: string[]}>}
 */
function put(path, file, say) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("PUT", path);
    request.setRequestHeader("Authorization", `Bearer ${token()}`);
    request.responseType = "json";
    request.upload.onprogress = ({ loaded }) => say(loaded < file.size ? `${bytes(loaded)} of ${bytes(file.size)}` : "reading it back");
    request.onload = () => (request.status === 200 ? resolve(request.response) : reject(new Refusal(request.status, request.response?.error)));
    request.onerror = () => reject(new Error("the connection was lost; the list of files and the event log tell more"));
    request.send(file);
  });
}

async function upload() {
  const [input, { ticket }] = [part("upload", HTMLInputElement), shown];
  const queue = [...(input.files ?? [])].map((file) => ({ file, line: make("li", {}, `${file.name}: waiting`) }));
  byId("uploads").replaceChildren(...queue.map(({ line }) => line));
  input.disabled = true;
  for (const { file, line } of queue) {
    const say = (/** @type {string} */ text) => line.replaceChildren(`${file.name}: ${text}`);
    const path = `/api/files/${encodeURIComponent(file.name)}?ticket=${ticket}&modified=${new Date(file.lastModified).toISOString()}`;
    try {
      await call(`${path}&dry_run_size=${file.size}`, "PUT");
      say(["added", ...(await put(path, file, say)).warnings].join("; "));
      line.className = "added";
    } catch (error) {
      line.className = "warning";
      say(`not added: ${error instanceof Error ? error.message : error}`);
    }
  }
  input.value = "";
  input.disabled = false;
}

/** @param {() => void} refresh */
export function setUpOperator(refresh) {
  byId("format").addEventListener("click", () => format().then(refresh, notify));
  byId("sanitize").addEventListener("click", () => sanitize().then(refresh, notify));
  byId("upload").addEventListener("change", () => upload().then(refresh, notify));
  addEventListener("beforeunload", (event) => part("upload", HTMLInputElement).disabled && event.preventDefault());
}
