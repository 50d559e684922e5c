/** 1 to 256 bytes of text with no NUL, or an integer, which means its decimal digits. */
export type Id = string | number | bigint;

/** A Date, ISO 8601 or milliseconds since 1970. Text with no zone is UTC. */
export type Time = Date | string | number;

export type Reason =
  | "assigned"
  | "override"
  | "outside_audience"
  | "outside_traffic"
  | "draft"
  | "paused"
  | "stopped"
  | "shipped"
  | "serve_where"
  | "no_snapshot"
  | "invalid_id";

export interface Assignment {
  readonly arm: string;
  /** The arm's chance in its cluster's row; null unless enrolled. */
  readonly probability: number | null;
  readonly config: Readonly<Record<string, unknown>> | null;
  readonly enrolled: boolean;
  /** Null while there is no snapshot. */
  readonly revision: number | null;
  /** Why the unit has this arm. */
  readonly reason: Reason;
}

/** The inputs of the assignment recipe. It holds the salts. */
export interface Snapshot {
  readonly recipe: number;
  readonly key: string;
  readonly revision: number;
  readonly status: string;
  readonly layer_salt: string;
  readonly slices: readonly (readonly number[])[];
  readonly salt: string;
  readonly arms: readonly string[];
  readonly configs: Readonly<Record<string, Readonly<Record<string, unknown>>>>;
  readonly default_arm: number;
  readonly row_cuts: readonly number[];
  readonly arm_cuts: readonly (readonly number[])[];
  readonly audience?: Readonly<Record<string, unknown>>;
  readonly rounds?: readonly { readonly starts_at: number; readonly cuts: readonly number[] }[];
  readonly overrides?: Readonly<Record<string, string>>;
  readonly serve_where?: readonly { readonly when: Readonly<Record<string, unknown>>; readonly arm: string }[];
}

export interface ClientOptions {
  /** The server's address. */
  url: string;
  /** A key with the `assign` role. */
  apiKey: string;
  /** The key of the experiment or study. */
  experiment: string;
  /** The arm to give until there is a snapshot. Default "control". */
  control?: string;
  /** A saved `Client.snapshot`, to serve from until the server answers. */
  snapshot?: Snapshot | null;
  /** Between checks for a new snapshot. Default 5,000. */
  pollIntervalMs?: number;
  /** Between sends; a full batch goes at once. Default 1,000. */
  flushIntervalMs?: number;
  /** Exposures or events in a request. Those of one call are never split. Default 5,000. */
  batchSize?: number;
  /** Exposures that may wait, and as many events; further ones are dropped and counted. Default 200,000. */
  bufferSize?: number;
  /** How long a request may take. Default 10,000. */
  timeoutMs?: number;
  /** Told of the first of each run of failures. By default they go to `console.warn`. */
  onError?: (error: Error) => void;
}

export interface AssignOptions {
  /** What describes the cluster, such as `{ device: "tv" }`. */
  segments?: Readonly<Record<string, Id | boolean | null | undefined>>;
  /** What conditions are matched against, over the segments. They are never sent. */
  attributes?: Readonly<Record<string, unknown>>;
  /** Numbers or text that were known of the cluster before assignment. */
  covariates?: Readonly<Record<string, number | string | boolean | null | undefined>>;
  /** When the cluster began, by default now. It keeps the cluster in one round of an adaptive study. */
  startedAt?: Time;
  /** False to assign without logging exposures. */
  log?: boolean;
}

export interface TrackOptions {
  /** Left out, the event is the whole cluster's. */
  unitId?: Id;
  /** For sums and maxima. */
  value?: number | boolean;
  /** The server ignores an id that it has seen. By default it is random. */
  id?: Id;
  /** When it happened, by default now. */
  at?: Time;
}

export interface Stats {
  buffered: number;
  sent: number;
  /** The buffer was full, or the client closed first. */
  dropped: number;
  /** The server refused them as invalid. */
  rejected: number;
  /** Units that got the default arm, and events left out, because an argument was not valid. */
  invalid: number;
  /** Since the server last confirmed the snapshot. */
  snapshotAgeMs: number | null;
  /** Null again once the failing request succeeds. */
  lastError: string | null;
  eventsBuffered: number;
  eventsSent: number;
  eventsDropped: number;
  eventsRejected: number;
}

/** Assigns for one experiment or study. Only the constructor throws, and only for bad options. */
export class Client {
  constructor(options: ClientOptions);
  /** Waits for the server's first answer, 2 s by default. True if there is a snapshot. */
  ready(timeoutMs?: number): Promise<boolean>;
  /** One assignment for each unit, in order. A unit whose id is not valid gets the default arm, unlogged. */
  assign(clusterId: Id, unitIds: Iterable<Id>, options?: AssignOptions): Assignment[];
  assignOne(clusterId: Id, unitId: Id, options?: AssignOptions): Assignment;
  /** Records an event. Events belong to no experiment, so use one client for each event. */
  track(name: string, clusterId: Id, options?: TrackOptions): void;
  readonly snapshot: Snapshot | null;
  readonly stats: Stats;
  /** Checks for a new snapshot now. False if that failed, in which case the last one stays. */
  refresh(): Promise<boolean>;
  /** Sends the exposures and events that are waiting. False if some still wait after `timeoutMs`, 5 s by default. */
  flush(timeoutMs?: number): Promise<boolean>;
  /** Stops polling and flushes. What is left is counted as dropped, and the answer is false. */
  close(timeoutMs?: number): Promise<boolean>;
}
