// The assignment recipe.

import { hash } from "node:crypto";

import { compileCondition } from "./conditions.js";

const SCALE = 2 ** 32;

/** One snapshot, checked and ready to assign from. Throws if it is not one that this client can follow. */
export class Recipe {
  #rows = [];
  #overrides;
  #serveWhere;
  #inAudience;

  constructor(snapshot) {
    check(snapshot);
    this.snapshot = frozen(structuredClone(snapshot));
    const { default_arm, audience, overrides = {}, serve_where = [] } = this.snapshot;
    const forced = (arm, reason) => this.#assignment(snapshot.arms.indexOf(arm), null, reason);
    this.invalidId = this.#assignment(default_arm, null, "invalid_id");
    this.#overrides = new Map(Object.entries(overrides).map(([cluster, arm]) => [cluster, forced(arm, "override")]));
    this.#serveWhere = serve_where.map(({ when, arm }) => [compileCondition(when), forced(arm, "serve_where")]);
    this.#inAudience = compileCondition(audience ?? {});
  }

  /** Each unit's assignment. `startedAt` is in milliseconds since 1970. */
  assign(cluster, units, attributes, startedAt) {
    const unenrolled = this.#overrides.get(cluster) ?? this.#unenrolled(cluster, attributes);
    if (unenrolled) return units.map(() => unenrolled);
    const { salt, row_cuts, arm_cuts, rounds } = this.snapshot;
    const digest = hash("sha256", `${salt}:${cluster}`);
    const round = rounds?.findLast(({ starts_at }) => starts_at <= startedAt);
    if (round) return Array(units.length).fill(this.#assignment(pick(round.cuts, draw(digest)), 1));
    const row = pick(row_cuts, draw(digest));
    const cuts = arm_cuts[row];
    this.#rows[row] ??= cuts.map((cut, arm) => this.#assignment(arm, (cut - (cuts[arm - 1] ?? 0)) / SCALE));
    return units.map((unit) => this.#rows[row][pick(cuts, draw(hash("sha256", `${digest}:${unit}`)))]);
  }

  /** What all of the cluster's units get, or null if it is enrolled. */
  #unenrolled(cluster, attributes) {
    const { status, slices, layer_salt, default_arm } = this.snapshot;
    if (status !== "running") {
      const [, shipped] = this.#serveWhere.find(([matches]) => matches(attributes)) ?? [];
      return shipped ?? this.#assignment(default_arm, null, default_arm ? "shipped" : status);
    }
    if (!this.#inAudience(attributes)) return this.#assignment(default_arm, null, "outside_audience");
    const position = draw(hash("sha256", `${layer_salt}:${cluster}`));
    const enrolled = slices.some(([start, end]) => start <= position && position < end);
    return enrolled ? null : this.#assignment(default_arm, null, "outside_traffic");
  }

  #assignment(index, probability, reason = "assigned") {
    const { arms, configs, revision } = this.snapshot;
    const arm = arms[index];
    if (arm === undefined) throw new TypeError("the snapshot names an arm that it does not have");
    const config = Object.hasOwn(configs, arm) ? configs[arm] : null; // an arm may be named "constructor"
    return Object.freeze({ arm, probability, config, enrolled: probability !== null, revision, reason });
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

function check({ recipe, arms, default_arm, layer_salt, salt, slices, row_cuts, arm_cuts, rounds = [] }) {
  if (recipe !== 1 && recipe !== 2) throw new TypeError(`the snapshot uses recipe ${recipe}; upgrade mixwell-client`);
  const fits =
    [layer_salt, salt, arms[default_arm]].every((text) => typeof text === "string") &&
    slices.every(([start, end]) => areCuts([start, end, SCALE])) &&
    areCuts(row_cuts) &&
    arm_cuts.length === row_cuts.length &&
    [...arm_cuts, ...rounds.map(({ cuts }) => cuts)].every((cuts) => cuts.length === arms.length && areCuts(cuts));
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
