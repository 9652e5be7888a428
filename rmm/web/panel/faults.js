// The fault switches.

import { call } from "./api.js";
import { byId, make, notify, part, show } from "./dom.js";

/** @typedef {{id: number, fault: string}} BlockFault */
/** @typedef {{blocks: BlockFault[]} & Record<string, unknown>} Faults */

const MAX_LISTED = 20;

/** @returns {NodeListOf<HTMLInputElement | HTMLSelectElement>} */
function switches() {
  return byId("faults").querySelectorAll("[name]");
}

/** @param {Element} control */
function asCheckbox(control) {
  return control instanceof HTMLInputElement && control.type === "checkbox" ? control : null;
}

export async function refreshFaults() {
  /** @type {Faults} */
  const faults = await call("/api/faults");
  for (const control of switches()) {
    const [value, checkbox] = [String(faults[control.name]), asCheckbox(control)];
    if (control instanceof HTMLSelectElement && ![...control.options].some((option) => option.value === value)) {
      control.append(make("option", { value }, `${Number(value) / 1e6} Mbit/s`));
    }
    if (checkbox) checkbox.checked = value === "true";
    else if (control !== document.activeElement) control.value = value;
  }
  const listed = faults.blocks.slice(0, MAX_LISTED).map(({ id, fault }) => `${id} ${fault}`);
  const more = faults.blocks.length > MAX_LISTED ? `, and ${faults.blocks.length - MAX_LISTED} more` : "";
  show("faulty-blocks", listed.length > 0 ? `Faulty blocks: ${listed.join(", ")}${more}` : "");
}

async function addBlock() {
  const [id, fault] = [part("block", HTMLInputElement).value, part("block-fault", HTMLSelectElement).value];
  /** @type {Faults} */
  const { blocks } = await call("/api/faults");
  const change = id === "" ? { random_blocks: { count: 1, fault } } : { blocks: [...blocks, { id: Number(id), fault }] };
  await call("/api/faults", "POST", change);
}

/** @param {() => void} refresh */
export function setUpFaults(refresh) {
  /** @param {Promise<unknown>} request */
  const follow = (request) => request.then(() => notify(""), notify).then(refresh);
  for (const control of switches()) {
    const value = () => asCheckbox(control)?.checked ?? Number(control.value);
    control.addEventListener("change", () => follow(call("/api/faults", "POST", { [control.name]: value() })));
  }
  byId("add-block").addEventListener("submit", (event) => {
    event.preventDefault();
    follow(addBlock());
  });
  byId("clear").addEventListener("click", () => follow(call("/api/faults", "DELETE")));
}
