// The assignment recipe, version 1.

import { Buffer } from "node:buffer";
import { hash } from "node:crypto";

const SCALE = 2 ** 32;
const MAX_ID_BYTES = 256;

/** An id as text, or null if the server would refuse it. A number past 2⁵³ has already lost digits. */
export function idText(value) {
  const text = typeof value === "bigint" || Number.isSafeInteger(value) ? String(value) : value;
  if (typeof text !== "string" || text === "" || text.includes("\0") || !text.isWellFormed()) return null;
  return text.length * 3 <= MAX_ID_BYTES || Buffer.byteLength(text) <= MAX_ID_BYTES ? text : null;
}

/** One snapshot, checked and ready to assign from. Throws if it is not one that this client can follow. */
export class Recipe {
  #rows = [];

  constructor(snapshot) {
    check(snapshot);
    this.snapshot = frozen(structuredClone(snapshot));
    this.default = this.#assignment(snapshot.default_arm, null);
  }

  /** Each unit's assignment, or null if the cluster is not enrolled. */
  assign(cluster, units) {
    const { status, slices, layer_salt, salt, row_cuts, arm_cuts } = this.snapshot;
    if (status !== "running") return null;
    const position = draw(hash("sha256", `${layer_salt}:${cluster}`));
    if (!slices.some(([start, end]) => start <= position && position < end)) return null;
    const digest = hash("sha256", `${salt}:${cluster}`);
    const row = pick(row_cuts, draw(digest));
    const cuts = arm_cuts[row];
    this.#rows[row] ??= cuts.map((cut, arm) => this.#assignment(arm, (cut - (cuts[arm - 1] ?? 0)) / SCALE));
    return units.map((unit) => this.#rows[row][pick(cuts, draw(hash("sha256", `${digest}:${unit}`)))]);
  }

  #assignment(index, probability) {
    const { arms, configs, revision } = this.snapshot;
    const arm = arms[index];
    const config = Object.hasOwn(configs, arm) ? configs[arm] : null; // an arm may be named "constructor"
    return Object.freeze({ arm, probability, config, enrolled: probability !== null, revision });
  }
}

function draw(hex) {
  return Number.parseInt(hex.slice(0, 8), 16);
}

/** The first index whose cut is above `x`. */
export function pick(cuts, x) {
  let [low, high] = [0, cuts.length - 1];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (x < cuts[middle]) high = middle;
    else low = middle + 1;
  }
  return low;
}

function check({ recipe, arms, default_arm, layer_salt, salt, slices, row_cuts, arm_cuts }) {
  if (recipe !== 1) throw new TypeError(`the snapshot uses recipe ${recipe}; upgrade mixwell-client`);
  const fits =
    [layer_salt, salt, arms[default_arm]].every((text) => typeof text === "string") &&
    slices.every(([start, end]) => areCuts([start, end, SCALE])) &&
    areCuts(row_cuts) &&
    arm_cuts.length === row_cuts.length &&
    arm_cuts.every((cuts) => cuts.length === arms.length && areCuts(cuts));
  if (!fits) throw new TypeError("the snapshot's arms, slices and cuts do not fit together");
}

function areCuts(cuts) {
  return cuts.at(-1) === SCALE && cuts.every((cut, i) => Number.isInteger(cut) && cut >= (cuts[i - 1] ?? 0));
}

/** Every caller shares the configurations, so none may change them. */
function frozen(value) {
  if (typeof value === "object" && value !== null) Object.values(Object.freeze(value)).forEach(frozen);
  return value;
}
