// What the pages ask of the node, and what it answers. Only the type checker reads this.
// The Go types of the same names, here and in internal/control, say what the fields mean.

interface Calls {
  login: [None, { key: string }];
  status: [None, Status];
  activity: [None, { seconds: Second[] }];
  graph: [None, { links: Link[]; silent: string[] }];
  sync: [None, None];

  list: [{ path: Path; cursor?: string }, { entries: Entry[]; cursor: string | null }];
  preview: [{ path: Path }, Preview];
  locate: [{ path: Path }, Placement];
  pin: [{ path: Path }, None];
  unpin: [{ path: Path }, None];
  evict: [{ path: Path }, { freed_bytes: number }];
  download: [{ path: Path }, { url: string }];
  taken: [{ dir: Path; name: string }, boolean];
  mkdir: [{ dir: Path; name: string }, None];
  revisions: [{ path: Path; cursor?: string }, { revisions: Revision[]; cursor: string | null }];
  restore: [{ path: Path; version?: string }, Restored];
  conflicts: [None, Conflict[]];
  resolve: [{ path: Path; keep: Side; seen: Sighting[] }, None];

  "create-container": [{ path: Path; policy: Policy }, None];
  "move-container": [{ path: Path; destination: Destination }, None];
  "amend-policy": [{ path: Path; amendment: Amendment }, None];

  invite: [{ edge: boolean; ttl_seconds: number }, { token: string; expires: Time; warnings: string[] }];
  tokens: [None, { tokens: Token[]; warnings: string[] }];
  "create-token": [
    { name: string; prefix: Path; rights: string[]; ttl_seconds: number },
    Token & { token: string; warnings: string[] },
  ];
  "revoke-token": [{ id: number }, { warnings: string[] }];

  settings: [None, Settings];
  tune: [Tuning, Settings];
}

type None = Record<string, never>;
type Time = string;
/** A path or a name. One that is not UTF-8 comes as its bytes. */
type Path = string | { base64: string };
type Level = "ok" | "notice" | "warning" | "danger";
type Side = "original" | "copy" | "both";
type Kind = "file" | "directory" | "symlink" | "other";

interface Progress {
  done_bytes: number;
  total_bytes: number;
  step?: string;
}

interface Status {
  node: string;
  mount?: Path;
  subdir?: Path;
  read_only?: boolean;
  health: { level: Level; summary: string };
  conflicts: number;
  consistency: "strong" | "eventual";
  connection: "core" | "peers" | "buckets" | "none";
  only_here: Work;
  shared: Work;
  carried: Work;
  behind: { entries: number; up_to_date_at?: Time };
  epoch: number;
  settled: boolean;
  nodes: Member[];
  /** Only a directory that has no cluster has these. */
  buckets?: Bucket[];
  containers: Container[];
  below_policy: Deficit[];
  space: { file_bytes: number; stored_bytes: number; saved_bytes: number; cached_bytes: number; pinned_bytes: number; bucket_bytes?: number };
  pins: Path[];
  warnings: string[];
  root_leader: string;
  subquorums: Subquorum[];
  epochs: { number: number; time: Time; reason: string }[];
}

interface Work {
  ops: number;
  bytes: number;
  dirty_files: number;
}

interface Member {
  name: string;
  site: string;
  address: string;
  edge: boolean;
  leaving: boolean;
  holds_back?: boolean;
  version?: string;
  fault?: string;
  incompatible?: boolean;
  spare: boolean;
  delegate: boolean;
  up: boolean;
  settled: boolean;
  rtt_ms: number;
  uncommitted: Work;
}

interface Bucket {
  url: string;
  up: boolean;
  fault?: string;
  rtt_ms: number;
  lacks_bytes: number;
  requests: { get: number; put: number; delete: number; list: number };
  sent_bytes: number;
  received_bytes: number;
}

interface Subquorum {
  id: number;
  site?: string;
  voters: string[];
}

interface Container {
  id: number;
  path: Path;
  leader: string;
  voters: string[];
  subquorum: number;
  state: string;
  policy: Policy;
  sites?: string[];
  failover?: { epoch: number; awaited: string[]; commits_lost: boolean };
}

interface Destination {
  site?: string;
  follow: boolean;
  voters: number;
}

interface Durability {
  copies?: number;
  erasure?: string;
  at?: string;
}

interface Policy extends Destination, Durability {
  auto_failover: boolean;
  retention?: string;
}

interface Amendment {
  auto_failover?: boolean;
  durability?: Durability;
  retention?: string;
}

interface Deficit {
  container: Path;
  cause: string;
  node?: string;
  bytes?: number;
}

interface Second {
  time: number;
  read_bytes: number;
  written_bytes: number;
  sent_bytes: number;
  received_bytes: number;
  calls: number;
  median_ms: number;
  p99_ms: number;
}

interface Link {
  from: string;
  to: string;
  rtt_ms: number;
  rounds: number;
  failures: number;
  reward: number;
}

interface Entry {
  name: Path;
  path: Path;
  type: Kind;
  size: number;
  modified: Time;
  version: string;
  target?: Path;
  pinned: boolean;
  local_bytes?: number;
  data_bytes?: number;
}

interface Preview {
  entry: Entry;
  text: string | null;
  truncated: boolean;
}

interface Placement {
  files: number;
  bytes: number;
  local_bytes: number;
  copies: { node: string; site: string; up: boolean; bytes: number }[];
}

interface Revision {
  action: "write" | "delete";
  path: Path;
  type: Kind;
  version?: string;
  time: Time;
  node: string;
  size_bytes: number;
  current: boolean;
}

interface Restored {
  files: number;
  directories: number;
  unchanged: number;
  missed: number;
  misses: { path: Path; reason: string }[];
}

interface Conflict {
  path: Path;
  copy?: Path;
  node: string;
  time: Time;
}

interface Sighting {
  path: Path;
  version: string;
}

interface Token {
  id: number;
  name: string;
  prefix: Path;
  rights: string[];
  expires: Time;
  expired: boolean;
}

interface Tuning {
  cache_bytes: number;
  upload_bytes_per_second: number;
  download_bytes_per_second: number;
  strategy: string;
}

interface Settings {
  current: Tuning;
  at_start: Tuning;
  strategies: string[];
  min_cache_bytes: number;
  min_bytes_per_second: number;
}
