package main

import (
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/internal/control"
)

var noon = time.Date(2026, 3, 14, 12, 0, 0, 0, time.Local)

var status = control.Status{
	Node: "ash", Mount: "/home/u/fluid", Epoch: 5,
	Health: control.Health{Level: control.Warning, Summary: "Careful."},
	Standing: control.Standing{
		Consistency: control.Eventual, Connection: control.ToCore, Behind: control.Lag{Entries: 12, UpToDateAt: noon.UTC()},
		OnlyHere: control.Work{Ops: 1, Bytes: 4 << 20, DirtyFiles: 1}, Shared: control.Work{Ops: 2, Bytes: 1 << 20}, Carried: control.Work{Ops: 7},
	},
	Nodes: []control.Member{
		{Name: "ash", Site: "london", Address: "192.0.2.1:7410", Up: true, Settled: true, Uncommitted: control.Work{Ops: 3, Bytes: 5 << 20, DirtyFiles: 1}},
		{Name: "birch", Site: "virginia", Address: "192.0.2.2:7410", Up: true, Settled: true, RTTMillis: 76.24},
		{Name: "cedar", Site: "tokyo", Address: "192.0.2.3:7410"},
		{Name: "elm\x1b[2J", Site: "home", Address: "192.0.2.4:7410", Edge: true, Up: true, RTTMillis: 9},
	},
	Containers: []control.Container{{
		ID: 1, Path: "/", Subquorum: 1, Leader: "birch", Voters: []string{"ash", "birch", "cedar"}, State: control.Ready, Policy: control.Policy{Voters: 3},
	}},
	RootLeader: "ash",
	Subquorums: []control.Subquorum{{ID: 1, Voters: []string{"ash", "birch", "cedar"}}},
	Epochs:     []control.Epoch{{Number: 5, Time: noon, Reason: `"elm" joined`}},
	Space:      control.Space{FileBytes: 12 << 30, StoredBytes: 9 << 30, SavedBytes: 3 << 30, PinnedBytes: 1536},
	Pins:       []control.Path{"/photos", "/n\xff"},
	Warnings:   []string{"one more failure would stop the cluster."},
}

var placement = control.Placement{
	Path: "/photos", Files: 2, Bytes: 1 << 30, LocalBytes: 1<<30 - 1,
	Copies: []control.Copy{{Node: "ash", Site: "london", Up: true, Bytes: 1 << 30}, {Node: "cedar", Site: "tokyo"}},
}

func TestStatusTable(t *testing.T) {
	want := `Health       Careful.
Node         ash (eventual)
Mount        /home/u/fluid
Connected    yes, to the core
Only here    1 op, 4 MiB, 1 open file: not yet on any other machine
Shared       2 ops, 1 MiB: on another machine too, but not yet committed
Carrying     7 ops for other nodes
Behind       by 12 log entries; last up to date at 2026-03-14 12:00:00
Cluster      epoch 5, not settled, root led by ash
Files        12 GiB
Stored here  9 GiB (0 B cached, 1.5 KiB pinned)
Saved        3 GiB by deduplication and compression
Pins         /home/u/fluid/photos
             "/home/u/fluid/n\xff"

NODE          SITE      ADDRESS         ROLE    STATE        ROUND TRIP  UNCOMMITTED
ash           london    192.0.2.1:7410  voter   up           this node   3 ops, 5 MiB, 1 open file
birch         virginia  192.0.2.2:7410  leader  up           76.2 ms     none
cedar         tokyo     192.0.2.3:7410  voter   down         -           -
"elm\x1b[2J"  home      192.0.2.4:7410  edge    catching up  9.0 ms      none

EPOCH  TIME                 REASON
5      2026-03-14 12:00:00  "elm" joined

Warning: one more failure would stop the cluster.
`
	if got := describeStatus(status); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestStatusSaysWhetherTheNodeIsConnected(t *testing.T) {
	for standing, want := range map[control.Standing]string{
		{Connection: control.ToCore}: `
Connected    yes, to the core
Only here    nothing
Behind       no
`,
		{Connection: control.ToPeers, Behind: control.Lag{Entries: 1, UpToDateAt: noon}}: `
Connected    only to birch, "elm\x1b[2J": nothing commits until a quorum of the core is in reach
Only here    nothing
Behind       by 1 log entry or more; last up to date at 2026-03-14 12:00:00
`,
		{Connection: control.ToNobody}: `
Connected    no, to nobody
Only here    nothing
Behind       unknown; not up to date since this node started
`,
	} {
		s := status
		s.Standing = standing
		if got := describeStatus(s); !strings.Contains(got, want) {
			t.Errorf("%s\nis missing from:\n%s", want, got)
		}
	}
}

func TestAContainerOutOfReachMayBeAhead(t *testing.T) {
	s := control.Status{Containers: []control.Container{{State: control.Ready}, {State: control.Unavailable}}}
	s.Connection = control.ToCore
	facts := describeStanding(s)
	if behind := facts[len(facts)-1][1]; !strings.HasPrefix(behind, "unknown") {
		t.Errorf("it is behind: %s", behind)
	}
}

func TestStatusOfSeveralContainers(t *testing.T) {
	s := status
	s.Nodes = []control.Member{{Name: "fir", Spare: true, Delegate: true}, {Name: "cedar", Leaving: true}}
	s.Subquorums = append(s.Subquorums, control.Subquorum{ID: 3, Site: "tokyo", Voters: []string{"cedar"}})
	s.Containers = append(s.Containers, control.Container{
		ID: 2, Path: "/t\n", Subquorum: 3, Voters: []string{"cedar"}, State: control.Unavailable,
		Policy: control.Policy{Site: "tokyo", Voters: 5, AutoFailover: true},
	})
	for _, want := range []string{"spare, delegate", "voter, leaving", `
SUBQUORUM  SITE      VOTERS
1          (spread)  ash, birch, cedar
3          tokyo     cedar

CONTAINER  PATH                 POLICY                               STATE        SUBQUORUM  LEADER  VOTERS
1          /home/u/fluid        spread                               ready        1          birch   ash, birch, cedar
2          "/home/u/fluid/t\n"  site tokyo, 5 voters, auto-failover  unavailable  3          -       cedar
`} {
		if got := describeStatus(s); !strings.Contains(got, want) {
			t.Errorf("%s\nis missing from:\n%s", want, got)
		}
	}
}

func TestPlacementTable(t *testing.T) {
	want := `Path     "a\nb"
Content  1 GiB in 2 files
Local    1 GiB (99%)
Pinned   no

NODE   SITE    HAS
ash    london  1 GiB (100%)
cedar  tokyo   unknown: it is down
`
	if got := describePlacement("a\nb", placement); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

// Scripts depend on these names: add to them, but change none.
func TestJSONKeepsItsShape(t *testing.T) {
	first := status
	first.Nodes, first.Warnings = status.Nodes[:1], []string{}
	first.Behind.UpToDateAt = time.Unix(0, 0).UTC()
	first.BelowPolicy = []control.Deficit{{Container: "/", Cause: control.Rebuilding, Node: "ash", Bytes: 9}}
	first.Epochs = []control.Epoch{{Number: 5, Reason: "r"}}
	data, err := json.Marshal([]any{
		first, placement, control.Invitation{Warnings: []string{}}, control.Eviction{}, control.Outcome{Warnings: []string{}},
		control.Event{Epoch: 5, Action: "rename", Node: "ash", Container: 2, Path: "/b", From: "/a", Reason: "r"},
	})
	want := strings.Join(strings.Fields(`[
		{"node": "ash", "mount": "/home/u/fluid",
		 "health": {"level": "warning", "summary": "Careful."},
		 "consistency": "eventual", "connection": "core",
		 "only_here": {"ops": 1, "bytes": 4194304, "dirty_files": 1}, "shared": {"ops": 2, "bytes": 1048576, "dirty_files": 0},
		 "carried": {"ops": 7, "bytes": 0, "dirty_files": 0}, "behind": {"entries": 12, "up_to_date_at": "1970-01-01T00:00:00Z"},
		 "epoch": 5, "settled": false,
		 "nodes": [{"name": "ash", "site": "london", "address": "192.0.2.1:7410", "edge": false,
			"leaving": false, "spare": false, "delegate": false, "up": true,
			"settled": true, "rtt_ms": 0, "uncommitted": {"ops": 3, "bytes": 5242880, "dirty_files": 1}}],
		 "containers": [{"path": "/", "leader": "birch", "voters": ["ash", "birch", "cedar"], "id": 1, "subquorum": 1,
			"state": "ready", "policy": {"follow": false, "voters": 3, "auto_failover": false}}],
		 "below_policy": [{"container": "/", "cause": "rebuilding", "node": "ash", "bytes": 9}],
		 "space": {"file_bytes": 12884901888, "stored_bytes": 9663676416, "saved_bytes": 3221225472,
			"cached_bytes": 0, "pinned_bytes": 1536},
		 "pins": ["/photos", {"base64": "L27/"}], "warnings": [], "conflicts": 0, "root_leader": "ash",
		 "subquorums": [{"id": 1, "voters": ["ash", "birch", "cedar"]}],
		 "epochs": [{"number": 5, "time": "0001-01-01T00:00:00Z", "reason": "r"}]},
		{"path": "/photos", "files": 2, "bytes": 1073741824, "local_bytes": 1073741823, "pinned": false,
		 "copies": [{"node": "ash", "site": "london", "up": true, "bytes": 1073741824},
			{"node": "cedar", "site": "tokyo", "up": false, "bytes": 0}]},
		{"token": "", "expires": "0001-01-01T00:00:00Z", "warnings": []},
		{"freed_bytes": 0}, {"warnings": []},
		{"time": "0001-01-01T00:00:00Z", "epoch": 5, "action": "rename", "node": "ash", "container_id": 2,
		 "path": "/b", "old_path": "/a", "reason": "r"}]`), "")
	if err != nil || string(data) != want {
		t.Errorf("got (error %v):\n%s\nwant:\n%s", err, data, want)
	}
}
