// The caller's ids, times and labels, in the forms that the server takes. Each gives null for a value that is not valid.

import { Buffer } from "node:buffer";

const MAX_ID_BYTES = 256;
const MAX_LABELS = 32; // segments, and covariates
const MAX_NUMBER = 1e100;
const YEAR_2000 = Date.UTC(2000, 0);
const DAY_MS = 86_400_000;

/** A number past 2⁵³ has already lost digits. */
export function idText(value) {
  const text = typeof value === "bigint" || Number.isSafeInteger(value) ? String(value) : value;
  if (typeof text !== "string" || text === "" || text.includes("\0") || !text.isWellFormed()) return null;
  return text.length * 3 <= MAX_ID_BYTES || Buffer.byteLength(text) <= MAX_ID_BYTES ? text : null;
}

export function number(value) {
  const numeric = ["number", "bigint", "boolean"].includes(typeof value);
  return numeric && Math.abs(Number(value)) <= MAX_NUMBER ? Number(value) : null;
}

/** From a Date, ISO 8601 or milliseconds since 1970. Null unless from 2000 on, and at most a day ahead. */
export function milliseconds(value, now) {
  let time = typeof value === "number" || value instanceof Date ? Math.floor(value) : NaN;
  if (typeof value === "string" && /^\d{4}-\d\d-\d\d/.test(value)) {
    time = Date.parse(/[T ][\d:.]+$/.test(value) ? `${value}Z` : value); // as on the server, no zone means UTC
  }
  return YEAR_2000 <= time && time <= now + DAY_MS ? time : null;
}

export function segment(value) {
  return typeof value === "boolean" ? String(value) : idText(value);
}

export function covariate(value) {
  return typeof value === "string" ? idText(value) : number(value);
}

/** A copy, since the caller may reuse its object, less what would make the server refuse the exposure. */
export function validLabels(field, labels, read, warn) {
  if (typeof labels !== "object" || labels === null) return undefined;
  const given = Object.entries(labels).filter(([, value]) => value !== null && value !== undefined);
  const pairs = given.map(([name, value]) => [idText(name), read(value)]);
  const valid = pairs.filter(([name, value]) => name && value !== null).slice(0, MAX_LABELS);
  if (valid.length < given.length) {
    warn(`Some ${field} were left out: they were not valid, or there were more than ${MAX_LABELS}.`);
  }
  return Object.fromEntries(valid);
}
