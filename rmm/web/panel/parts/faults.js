// The simulated faults. The list shows what is in force, and the form only adds to it, so no field shows an old value.

import { useState } from "preact/hooks";
import { post, report, request, textOf, useReply } from "../api.js";
import { blockName, counted, number } from "../format.js";
import { BLOCK_FAULTS, DIALECTS, MODULE_FAULTS, STREAM_FAULTS, wholeNumber } from "./fault-kinds.js";
import { Button, Card, html, submitting, valueOf } from "./widgets.js";

/** @import { BlockFaultKind, Contents, Dialect, Faults, State } from "api" */
/** @import { FaultKind } from "./fault-kinds.js" */
/** @typedef {{key: string, label: string, detail: string, clear: () => Promise<unknown>}} Active */

/** @type {Record<string, Record<string, FaultKind>>} */
const GROUPS = { module: MODULE_FAULTS, stream: STREAM_FAULTS };

/**
 * @param {string} group
 * @param {string} key
 * @param {unknown} value
 */
function setFault(group, key, value) {
  return post("/api/faults", group === "stream" ? { stream: { [key]: value } } : { [key]: value });
}

/**
 * @param {Faults} faults
 * @param {Contents | null} contents
 */
function inForce(faults, contents) {
  /** @type {Active[]} */
  const active = [];
  for (const [group, values] of Object.entries({ module: faults, stream: faults.stream ?? {} })) {
    for (const [key, value] of Object.entries(values)) {
      const kind = GROUPS[group][key];
      const off = kind?.off ?? (kind?.parse ? 0 : false);
      if (!kind || String(value) === String(off)) continue;
      const drops = key === "drop_after_bytes" ? `, ${number(faults.drop_count)} to come` : "";
      const detail = (kind.show?.(/** @type {never} */ (value)) ?? "") + drops;
      // Steps in time add up, so one is undone by its opposite.
      active.push({ key, label: kind.label, detail, clear: () => setFault(group, key, key === "time_step" ? -Number(value) : off) });
    }
  }
  for (const dialect of faults.dialects) {
    const clear = () => post("/api/faults", { dialects: faults.dialects.filter((it) => it !== dialect) });
    active.push({ key: dialect, label: DIALECTS[dialect], detail: "", clear });
  }
  for (const { id, fault, files, has_directory } of contents?.faulty_blocks ?? []) {
    const hit = [...(has_directory ? ["the directory"] : []), ...files].join(", ");
    const detail = `No. ${id} (hex ${blockName(id)})${hit && `, in ${hit}`}`;
    active.push({ key: `block-${id}`, label: BLOCK_FAULTS[fault], detail, clear: () => post("/api/faults/block", { id }) });
  }
  return active;
}

/** @param {{find: string, version: string}} props */
function FileNames({ find, version }) {
  const { reply } = useReply("/api/files", { find, limit: 20 }, version);
  return html`<datalist id="file-names">${reply?.files.map(({ name }) => html`<option value=${name} />`)}</datalist>`;
}

/** @param {{faults: Faults, contents: Contents | null}} props */
function FaultForm({ faults, contents }) {
  const [choice, setChoice] = useState("");
  const [aim, setAim] = useState("file");
  const [typed, setTyped] = useState("");
  const [error, setError] = useState("");
  const [group, key] = choice.split(" ");
  const kind = GROUPS[group]?.[key];
  const send = () => {
    const text = typed.trim();
    if (choice === "") throw new Error("Choose a fault first.");
    if (hasInput && text === "") throw new Error("Fill this in first.");
    if (group === "dialect") return post("/api/faults", { dialects: [...faults.dialects, /** @type {Dialect} */ (key)] });
    if (kind) return setFault(group, key, kind.parse?.(text || (kind.choices?.[0] ?? "")) ?? true);
    const fault = /** @type {BlockFaultKind} */ (key);
    if (aim === "random") return post("/api/faults", { random_blocks: { count: 1, fault } });
    return post("/api/faults/block", aim === "file" ? { file: text, fault } : { id: wholeNumber(text), fault });
  };
  const submit = async () => {
    try {
      await send();
      setError("");
      if (hasInput) setTyped("");
    } catch (refusal) {
      // The module names a value by its key.
      setError(textOf(refusal).replace(/^[\w.]+: e/, "E").replace(/^\w+_\w+( and \w+)? (is|are) /, "It must be "));
    }
  };
  const changing = (/** @type {(value: string) => void} */ set) => (/** @type {Event} */ event) => {
    set(valueOf(event));
    setTyped("");
    setError("");
  };
  const options = (/** @type {string} */ prefix, /** @type {Record<string, string | FaultKind>} */ kinds) =>
    Object.entries(kinds).map(([name, it]) => html`<option value="${prefix} ${name}">${typeof it === "string" ? it : it.label}</option>`);
  const isBlock = group === "block";
  const hasInput = isBlock ? aim !== "random" : Boolean(kind?.parse && !kind.choices);
  const blockRules = {
    file: "The file's name. The fault is put in the middle of it, in place of any that is there.",
    block: `A physical block, from 0 to ${number((contents?.physical_blocks ?? 1) - 1)}.`,
    random: `The seed, which is ${faults.seed}, decides which.`,
  };
  const rule = isBlock ? blockRules[/** @type {keyof blockRules} */ (aim)] : (kind?.rule ?? "A lawful way in which another maker's module may differ.");
  const onInput = (/** @type {Event} */ event) => setTyped(valueOf(event));
  const isFile = isBlock && aim === "file";
  return html`<form id="add-fault" onSubmit=${submitting(submit)}>
    <h3>Add a fault</h3>
    <div class="inline">
      <select id="fault-kind" aria-label="Fault" value=${choice} onChange=${changing(setChoice)}>
        <option value="">Choose a fault…</option>
        <optgroup label="The module and its link">${options("module", MODULE_FAULTS)}</optgroup>
        <optgroup label="One block">${options("block", BLOCK_FAULTS)}</optgroup>
        ${faults.stream && html`<optgroup label="Streams that are sent">${options("stream", STREAM_FAULTS)}</optgroup>`}
        <optgroup label="Dialects">${options("dialect", DIALECTS)}</optgroup>
      </select>
      ${isBlock &&
      html`<select id="fault-aim" aria-label="Where" value=${aim} onChange=${changing(setAim)}>
        <option value="file">In a file</option>
        <option value="block">By number</option>
        <option value="random">At random</option>
      </select>`}
      ${kind?.choices && html`<select aria-label="Value" onChange=${onInput}>${kind.choices.map((it) => html`<option>${it}</option>`)}</select>`}
      ${hasInput &&
      html`<input id="fault-value" aria-label=${isFile ? "File" : "Value"} aria-describedby="fault-rule" aria-invalid=${error !== ""}
        list=${isFile ? "file-names" : null} autocomplete="off" autocapitalize="off" value=${typed} onInput=${onInput} />`}
      <button id="set-fault">Add</button>
    </div>
    ${isFile && contents?.volume && html`<${FileNames} find=${typed} version=${contents.volume.version} />`}
    <p id="fault-rule" class="quiet">${choice !== "" && rule}</p>
    <p id="fault-error" class="error" role="alert">${error}</p>
  </form>`;
}

/** @param {{state: State, faults: Faults}} props */
export function FaultsCard({ state: { contents }, faults }) {
  const active = inForce(faults, contents);
  const unlisted = (contents?.faulty_block_count ?? 0) - (contents?.faulty_blocks.length ?? 0);
  const row = (/** @type {Active} */ { key, label, detail, clear }) => html`<li key=${key}>
    <div class="grow"><p class="name">${label}</p><p class="quiet">${detail}</p></div>
    <${Button} data-clear=${key} onPress=${() => report(clear())} aria-label="Clear ${label} ${detail}">Clear<//>
  </li>`;
  const tools = html`<${Button} id="clear-faults" onPress=${() => report(request("DELETE", "/api/faults"))}>Clear all<//>`;
  return html`<${Card} id="faults" title="Simulated faults" tools=${tools}>
    <div id="faults-in-force">
      ${active.length === 0 ? html`<p class="quiet">None is in force.</p>` : html`<ul class="rows">${active.map(row)}</ul>`}
      ${unlisted > 0 && html`<p class="quiet">And ${counted(unlisted, "more faulty block")}.</p>`}
    </div>
    <${FaultForm} faults=${faults} contents=${contents} />
  <//>`;
}
