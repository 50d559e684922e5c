// Conditions on a cluster's attributes, in GrowthBook's syntax, compiled to functions.
// The server has refused malformed ones. One that is new to this client throws, so its snapshot is not used.

import { Buffer } from "node:buffer";

const MAX_DEPTH = 10;
const MAX_LIST_ITEMS = 1000; // a longer list among the attributes equals nothing, and is in no list
const MAX_NUMERIC_TEXT = 100; // longer text is neither a number nor a version
const ORDERS = new Map([
  ["lt", (sign) => sign < 0],
  ["lte", (sign) => sign <= 0],
  ["gt", (sign) => sign > 0],
  ["gte", (sign) => sign >= 0],
  ["eq", (sign) => sign === 0],
  ["ne", (sign) => sign !== 0],
]);

/** A function of an object of attributes. */
export function compileCondition(condition) {
  return all(Object.entries(condition).map(([name, operand]) => clause(name, operand)));
}

function clause(name, operand) {
  if (name === "$not") return not(compileCondition(operand));
  if (name === "$and") return all(operand.map(compileCondition));
  if (name === "$nor") return not(clause("$or", operand));
  if (name === "$or") {
    const tests = operand.map(compileCondition);
    return (attributes) => !tests.length || tests.some((test) => test(attributes));
  }
  if (name.startsWith("$")) throw unknown(name);
  const [test, path] = [valueTest(operand), name.split(".")];
  // A dotted name is a path, unless an attribute has that very name.
  return (attributes) => {
    const named = own(attributes, name);
    const value = named === undefined ? path.reduce(own, attributes) : named;
    return test(value instanceof Date ? value.toJSON() : (value ?? null));
  };
}

function own(object, name) {
  return isObject(object) && Object.hasOwn(object, name) ? object[name] : undefined;
}

function isObject(value) {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function valueTest(operand) {
  if (!isObject(operand) || !Object.keys(operand).some((name) => name.startsWith("$"))) return equals(operand);
  return all(Object.entries(operand).map(([name, argument]) => operator(name, argument)));
}

function operator(name, operand) {
  if (name === "$eq") return equals(operand);
  if (name === "$ne") return not(equals(operand));
  if (name === "$in") return among(operand);
  if (name === "$nin") return not(among(operand));
  if (name === "$not") return not(valueTest(operand));
  if (name === "$exists") return (value) => (value !== null) === operand;
  const isVersion = name.startsWith("$v");
  const holds = ORDERS.get(name.slice(isVersion ? 2 : 1));
  if (!holds) throw unknown(name);
  if (!isVersion) return (value) => holds(compare(value, operand));
  const bound = sortableVersion(operand);
  return (value) => holds(compareText(sortableVersion(value), bound));
}

function equals(operand) {
  const depth = typeof operand === "object" && operand !== null ? MAX_DEPTH : 0;
  const wanted = key(operand, depth);
  return (value) => key(value, depth) === wanted;
}

/** A list among the attributes matches if any of its items does. */
function among(operand) {
  const keys = new Set(operand.map((item) => key(item, 0)));
  const has = (value) => keys.has(key(value, 0));
  return (value) => (Array.isArray(value) && value.length <= MAX_LIST_ITEMS ? value.some(has) : has(value));
}

/** Equal values have equal keys. As in segments, a whole number or a boolean equals its text. */
function key(value, depth) {
  if (value === null || value === undefined) return "null";
  if (typeof value === "number" && !Number.isSafeInteger(value)) return `#${value}`;
  if (typeof value !== "object") return JSON.stringify(String(value));
  const names = Array.isArray(value) ? value : Object.keys(value);
  if (!depth || names.length > MAX_LIST_ITEMS) return "?"; // no operand has this key
  if (Array.isArray(value)) return `[${value.map((item) => key(item, depth - 1))}]`;
  return `{${names.sort().map((name) => `${JSON.stringify(name)}:${key(value[name], depth - 1)}`)}}`;
}

/** Text against text is in Unicode order. Otherwise both must be numbers, and a missing value is 0. */
function compare(value, operand) {
  if (typeof value === "string" && typeof operand === "string") return compareText(value, operand);
  return number(value) - number(operand);
}

/** By code point, which is the order of UTF-8 and not that of `<`. */
function compareText(first, second) {
  if (/[\ud800-\udfff]/.test(first + second)) return Buffer.compare(Buffer.from(first), Buffer.from(second));
  return first < second ? -1 : Number(first > second);
}

function number(value) {
  if (typeof value !== "string") return value === null || ["number", "bigint"].includes(typeof value) ? Number(value) : NaN;
  return value.length <= MAX_NUMERIC_TEXT && /^-?\d+(\.\d+)?$/.test(value) ? Number(value) : NaN;
}

/** Numbers are right-aligned, and a release of three parts sorts after its pre-releases. */
function sortableVersion(value) {
  const text = typeof value === "bigint" || Number.isSafeInteger(value) ? String(value) : value;
  const version = typeof text === "string" && text && text.length <= MAX_NUMERIC_TEXT ? text : "0";
  const parts = version.replace(/^v/, "").split("+")[0].split(/[-.]/);
  const aligned = parts.map((part) => (/^\d+$/.test(part) ? part.padStart(20) : part));
  return (parts.length === 3 ? [...aligned, "~"] : aligned).join("-");
}

function all(tests) {
  return (value) => tests.every((test) => test(value));
}

function not(test) {
  return (value) => !test(value);
}

function unknown(name) {
  return new TypeError(`the snapshot has a condition with ${name}; upgrade mixwell-client`);
}
