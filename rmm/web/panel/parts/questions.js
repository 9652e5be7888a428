// The questions before the steps that destroy recordings. Several views and the console put the same ones.

/** @import { State } from "api" */
/** @import { Field, Question } from "./question.js" */
/** @typedef {Question["send"]} Send */

/** @type {Field} */
export const OPERATOR = { name: "operator", label: "Your name", rule: "For the record. Up to 200 characters.", most: 200, isOfPerson: true };
/** @type {Field} */
export const ORGANIZATION = { name: "organization", label: "Organization", rule: "", most: 200, isOfPerson: true };

const NO_SANITIZE = "This is no sanitize: the data stay on the disk until they are overwritten.";

/** A difference from this computer's clock that is worth a warning. */
const MAX_DIFFERENCE_MS = 60_000;

/** @param {string} time The machine's. */
export function isClockOff(time) {
  return Math.abs(Date.parse(time) - Date.now()) > MAX_DIFFERENCE_MS;
}

/** @param {State} state */
function endOfPass({ status }) {
  return status.media.sanitized && "The cartridge then no longer shows as sanitized, and cannot be verified. Its certificate is kept.";
}

/** @param {State} state */
function overlayNote({ status }) {
  return status.media.overlay && "Your own files are not touched, and a restart serves them again.";
}

/**
 * @param {Send} send
 * @returns {Question}
 */
export function eraseQuestion(send) {
  return {
    verb: "Erase",
    word: "ERASE",
    title: (cartridge) => `Erase ${cartridge}?`,
    consequences: (state) => [`The directory is emptied. Only a recorder's own configuration file stays. ${NO_SANITIZE}`, overlayNote(state), endOfPass(state)],
    destroysFiles: true,
    isTiedTo: "contents",
    whyNot: (state) => state.actions.erase,
    send,
  };
}

/**
 * @param {Send} send
 * @returns {Question}
 */
export function formatQuestion(send) {
  const rule = "Up to 32 plain letters, digits, spaces or signs, but none of \" ' * / : ; < = > ? [ \\ ] |. It may be empty.";
  return {
    ...eraseQuestion(send),
    verb: "Format",
    word: "FORMAT",
    title: (cartridge) => `Format ${cartridge}?`,
    consequences: (state) => [`The whole disk gets an empty volume, and any other partitions are lost. ${NO_SANITIZE}`, overlayNote(state), endOfPass(state)],
    fields: [{ name: "name", label: "Name of the new volume", rule, most: 32 }],
  };
}

/**
 * @param {Send} send
 * @param {Field[]} fields
 * @returns {Question}
 */
export function sanitizeQuestion(send, fields = []) {
  return {
    verb: "Sanitize",
    word: "SANITIZE",
    title: (cartridge) => `Sanitize ${cartridge}?`,
    consequences: ({ status, contents, appliance, records }) => [
      "Every block is overwritten and read back, which can take hours. It cannot be stopped or undone.",
      status.media.overlay && "This is only a rehearsal: your own files are not touched, and keep their data.",
      Boolean(contents?.faulty_block_count) && !status.media.overlay &&
        "Blocks have simulated faults. The data are destroyed all the same, and each block that fails is mapped out for good, but the certificate will count only as a rehearsal.",
      records?.time_origin === "none" && "The machine's clock has no source, so the certificate will say that its dates are in doubt.",
      records?.time_origin === "front-panel" && "The certificate will say that the machine's clock was set from this panel.",
      appliance && isClockOff(appliance.time) && "The machine's clock, which dates the certificate, differs from this computer's. Set it under Machine first.",
      fields.length === 0 && "The certificate will not have your name. For that, begin it under Sanitize.",
    ],
    destroysFiles: true,
    isTiedTo: "contents",
    fields,
    whyNot: (state) => state.actions.sanitize,
    send,
  };
}

/**
 * @param {Send} send
 * @returns {Question}
 */
export function initializeQuestion(send) {
  return {
    verb: "Initialize",
    title: (cartridge) => `Initialize ${cartridge}?`,
    consequences: (state) => ["If a sanitize's completion file fills the volume, that file is dropped. Recordings stay.", endOfPass(state)],
    isTiedTo: "contents",
    whyNot: (state) => state.actions.initialize,
    send,
  };
}
